"""What the service and the worker share as long-running processes."""
