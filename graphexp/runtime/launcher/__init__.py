"""Runs the queue, the service and the workers on one machine, as child processes."""
