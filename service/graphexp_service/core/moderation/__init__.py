"""Deciding in the console: what has been decided, plans with their previews, and taking them."""
