"""The immutable, memory-mapped result of a build. Reading one needs numpy only."""

from graphexp.snapshot.read import open_snapshot
from graphexp.snapshot.snapshot import Snapshot

__all__ = ["Snapshot", "open_snapshot"]
