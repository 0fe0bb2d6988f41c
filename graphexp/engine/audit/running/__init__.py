"""The running audit: rates over the reviews that arrived lately."""
