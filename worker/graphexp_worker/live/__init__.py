"""A worker's part in a live graph. It begins when a service starts the log in Redis.

`follower` applies the log to the graph in `shared`, which explains read. `standby` gets the next
snapshot ready. One worker at a time runs the `keeper`, which archives events and compacts them.
"""
