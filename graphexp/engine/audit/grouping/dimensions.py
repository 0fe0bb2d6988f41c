"""Ways to sort the audited targets into groups."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, Derived
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Indices

DEGREE_STARTS = {
    "reviewer_degree": (1, 2, 3, 6, 11),
    "product_degree": (1, 11, 101, 301, 1001),
    "degree": (0, 2, 3, 6, 11),
}
"""For each kind of degree, the least degree of each of its groups."""

MOST_LISTED_GROUPS = 100  # For each column that the analyst asked for.
MOST_SEARCHED_GROUPS = 24  # For each column in the search for slices.

NO_LINK_GROUP = "none"
_LIKE_THOSE_NAMES = re.compile(r'"*\((other|missing)\)"*')

Codes = NDArray[np.signedinteger]
"""They may be as narrow as a byte, so widen them before any arithmetic."""


class Dimension(NamedTuple):
    """The targets, sorted into groups by one column."""

    column: str
    codes: Codes
    """(targets,): each target's group, as an index in `names`."""
    names: list[str]
    degree_ranges: Sequence[tuple[int, int]] = ()
    """If the column is a degree, each group's least and greatest."""


def name_of_text(text: str) -> str:
    """Names the group of a text. One that could pass for a group of ours gets quotation marks."""
    return f'"{text}"' if _LIKE_THOSE_NAMES.fullmatch(text) else text


def text_of_name(name: str) -> str:
    """Undoes `name_of_text`."""
    return name[1:-1] if _LIKE_THOSE_NAMES.fullmatch(name) else name


def one_group(target_count: int) -> Codes:
    """Returns codes that put all targets in the same group. They take no memory."""
    return np.broadcast_to(np.int8(0), target_count)


def paired(first: Column, second: Column, second_count: int) -> Derived:
    """Returns the codes of a table with a row for each `first` group, and a column per `second`.

    The table must have fewer than 2**15 cells.
    """
    return Derived(lambda row, column: row.astype(np.int16) * second_count + column, first, second)


def by_degree(column: str, degrees: Indices, starts: Sequence[int] = ()) -> Dimension:
    """Groups the targets by ranges of `degrees`. `starts` are by default the `DEGREE_STARTS`."""
    starts = starts or DEGREE_STARTS[column]
    codes = scratch.by_blocks(lambda block: steps_reached(block, starts[1:]), degrees)
    ranges = [(start, next_start - 1) for start, next_start in pairwise(starts)]
    names = [str(start) if start == end else f"{start}-{end}" for start, end in ranges]
    last_range = starts[-1], int(degrees.max(initial=starts[-1]))
    return Dimension(column, codes, [*names, f"{starts[-1]}+"], [*ranges, last_range])


def steps_reached(values: NDArray[Any], steps: Iterable[Any]) -> NDArray[np.int8]:
    """Returns how many of a few steps each value reaches. That is faster than a binary search."""
    reached = np.zeros(len(values), np.int8)
    for step in steps:
        reached += (values >= step).view(np.int8)
    return reached
