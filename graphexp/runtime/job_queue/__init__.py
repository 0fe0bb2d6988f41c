"""The Redis protocol that the service and the workers share. See docs/architecture.md."""
