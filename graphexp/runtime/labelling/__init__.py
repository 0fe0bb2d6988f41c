"""Labelling samples: their reviews and answers in the store, and their leases in Redis."""
