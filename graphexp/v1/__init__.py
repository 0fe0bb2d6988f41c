"""Generated stubs of the wire contract. Regenerate with `make stubs`."""
