"""The immutable, memory-mapped result of a build. Reading one needs numpy only."""

from graphexp.engine.snapshot.read import open_snapshot
from graphexp.engine.snapshot.snapshot import Snapshot

__all__ = ["Snapshot", "open_snapshot"]
