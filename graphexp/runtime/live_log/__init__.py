"""The live graph's state in Redis: the log of events, its head, and the changes that they made.

Services hold the store's `claim`, start the log with `opening` and add events with `appending`.
Workers read them and publish their effects with `log`, and one of them, the keeper, drives
compactions with `keeping`. The scripts are in `job_queue/lua/live`.
"""
