"""All that goes into an explanation beside its trees, and its encoding."""
