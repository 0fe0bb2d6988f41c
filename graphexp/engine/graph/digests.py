"""Numbers that stand for ids where the ids themselves must not be kept. They are stored."""

from collections.abc import Set
from typing import TYPE_CHECKING

import numpy as np
import xxhash
from numpy.typing import NDArray

if TYPE_CHECKING:
    import polars as pl

Digests = NDArray[np.uint64]


def id_digest(node_id: str) -> int:
    return xxhash.xxh3_64_intdigest(node_id.encode())


def id_digests(ids: "pl.Series") -> Digests:
    return np.fromiter(map(id_digest, ids.to_list()), np.uint64, len(ids))


def places_in(ascending: Digests, digests: Digests) -> NDArray[np.intp]:
    """Return the place of each digest among some sorted ones, or -1."""
    if not len(ascending):
        return np.full(len(digests), -1)
    places = ascending.searchsorted(digests).clip(max=len(ascending) - 1)
    return np.where(ascending[places] == digests, places, -1)


def are_among(digests: Digests, wanted: Set[int]) -> NDArray[np.bool_]:
    return np.isin(digests, np.fromiter(wanted, np.uint64, len(wanted)))


class DigestIndex:
    """Finds the places of a digest in an array of them."""

    def __init__(self, digests: Digests) -> None:
        self._order = np.argsort(digests, kind="stable")
        self._ascending = digests[self._order]

    def places_of(self, digest: int) -> NDArray[np.intp]:
        """Return them in ascending order."""
        wanted = np.uint64(digest)
        first = self._ascending.searchsorted(wanted)
        return self._order[first : self._ascending.searchsorted(wanted, "right")]
