"""The public functions that do their work in the caller's process, with no service."""
