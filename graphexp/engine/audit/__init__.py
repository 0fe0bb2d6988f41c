"""Bulk audits: whom the detector gets wrong, and how sure we can be of that."""
