"""Looks for a better detector, and measures it on accounts that it has not seen."""
