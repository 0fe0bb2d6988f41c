"""Runs a shadow: the serving snapshot's tables under its detector, with the ledger's events."""
