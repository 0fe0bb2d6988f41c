"""Works through an audit's columns block by block, so that none is ever whole in private memory.

A *column* has an entry for each target. It is either a scratch array, or `Derived` from others.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Indices, Ints
from graphexp.engine.snapshot import Snapshot

# The audit of a small graph needs no disk. That of a larger one keeps no column in memory, so its
# peak is the same at any size.
_MOST_NODES_IN_MEMORY = 1 << 20
_ALLOWANCE_OF_SMALL_GRAPH = 256 << 20


def audit_space(snapshot: Snapshot, folder: Path | None = None) -> AbstractContextManager[object]:
    """Limits the memory of the columns that are made within it, unless a caller already has."""
    if scratch.current_space() is not None:
        return nullcontext()
    is_small = snapshot.node_count <= _MOST_NODES_IN_MEMORY
    return scratch.scratch_space(_ALLOWANCE_OF_SMALL_GRAPH if is_small else 0, folder)


class Derived:
    """The column `function(*columns)`, of which only the rows that are read are worked out."""

    def __init__(self, function: Callable[..., NDArray[Any]], *columns: "Column") -> None:
        self._function, self._columns = function, columns

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, rows: slice | NDArray[np.integer]) -> NDArray[Any]:
        return self._function(*(column[rows] for column in self._columns))


Column = NDArray[Any] | Derived


def blocks_of(*columns: Column) -> Iterator[list[NDArray[Any]]]:
    """Yields the same block of each column."""
    for rows in scratch.blocks(len(columns[0])):
        yield [column[rows] for column in columns]


def stored(column: Column) -> NDArray[Any]:
    """Returns a copy of the column as a scratch array."""
    return scratch.by_blocks(np.array, column)


def in_ascending_order(column: Column) -> NDArray[Any]:
    """Returns `np.sort(column)` as a scratch array."""
    ascending = stored(column)
    ascending.sort()
    return ascending


def count_of(flags: Column) -> int:
    return scratch.count_where(np.asarray, flags)


def selected(column: Column, where: Column) -> NDArray[Any]:
    """Returns `column[where]` as a scratch array."""
    chosen, filled = scratch.zeros(count_of(where), column[:0].dtype), 0
    for block in scratch.blocks(len(where)):
        rows = block.start + np.flatnonzero(where[block])
        chosen[filled : filled + len(rows)] = column[rows]
        filled += len(rows)
    return chosen


def rows_where(flags: Column) -> Indices:
    """Returns `np.flatnonzero(flags)` as a scratch array."""
    return scratch.indices_where(np.asarray, flags)


def sums_by_group(codes: Column, group_count: int, weights: Column | None = None) -> Floats:
    """Adds up the weights of each group's rows, or else counts them. It suits few groups."""
    sums = np.zeros(group_count)
    for rows in scratch.blocks(len(codes)):
        sums += np.bincount(codes[rows], None if weights is None else weights[rows], group_count)
    return sums


def highest_rows(scores: Column, count: int, skipped: int = 0) -> Ints:
    """Returns the rows of the highest scores, after the first `skipped`. Ties keep their order."""
    if skipped >= len(scores):
        return np.zeros(0, np.int64)
    ascending = in_ascending_order(scores)
    highest, lowest = ascending[-1 - skipped], ascending[max(len(scores) - skipped - count, 0)]
    # All that is higher is skipped, and perhaps some of what ties with the first row.
    tied_before = skipped - (len(scores) - ascending.searchsorted(highest, "right"))
    tied = scratch.indices_where(lambda score: score == highest, scores)[tied_before:]
    between = scratch.indices_where(lambda score: (lowest < score) & (score < highest), scores)
    last = scratch.indices_where(lambda score: (score == lowest) & (lowest < highest), scores)
    rows = np.concatenate([each[:count] for each in (tied, between, last)], dtype=int)
    return rows[np.argsort(-scores[rows], kind="stable")[:count]]
