"""Keeps what is worked out from a snapshot for as long as that is open."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from graphexp.engine.snapshot.snapshot import Snapshot

T = TypeVar("T")


def once_per_snapshot(function: Callable[[Snapshot], T]) -> Callable[[Snapshot], T]:
    """The result must not hold the snapshot itself, or that would stay open for ever."""
    results: WeakKeyDictionary[Snapshot, T] = WeakKeyDictionary()

    @wraps(function)
    def shared(snapshot: Snapshot) -> T:
        if snapshot not in results:
            results[snapshot] = function(snapshot)
        return results[snapshot]

    return shared
