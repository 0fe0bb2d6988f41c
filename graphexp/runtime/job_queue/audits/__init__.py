"""Audits in the queue: their records, chunks, steps and reports."""
