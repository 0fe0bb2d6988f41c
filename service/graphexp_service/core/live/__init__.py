"""The service's view of the live graph: its head, the way into its log, and the running audit."""
