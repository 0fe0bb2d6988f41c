"""A store's ledger of events, and what it asks of the store's snapshots."""

from graphexp.engine.live.ledger.ledger import End, Epoch, Events, Ledger, open_with_ledger, writing

__all__ = ["End", "Epoch", "Events", "Ledger", "open_with_ledger", "writing"]
