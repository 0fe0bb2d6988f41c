"""Carries the core's operations over HTTP: as the Connect protocol's RPCs, and as the console."""
