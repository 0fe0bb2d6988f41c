"""Jobs, their leases and their replies."""
