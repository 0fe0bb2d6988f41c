"""The number of each account's reviews, by the digest of its id."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from graphexp.engine.graph.digests import DigestIndex, id_digests

if TYPE_CHECKING:
    import polars as pl


class AccountSizes:
    def __init__(self, read: "Callable[[], tuple[pl.Series, NDArray[Any]]]") -> None:
        """`read` gives a graph's account ids and their numbers of reviews, once they are needed."""
        self._read = read
        self._added: dict[int, int] = {}

    def of(self, account: int) -> int:
        index, counts = self._stored
        return int(counts[index.places_of(account)].sum()) + self._added.get(account, 0)

    def add(self, account: int, reviews: int) -> None:
        if total := self._added.pop(account, 0) + reviews:
            self._added[account] = total

    @cached_property
    def _stored(self) -> tuple[DigestIndex, NDArray[Any]]:
        ids, counts = self._read()
        return DigestIndex(id_digests(ids)), counts
