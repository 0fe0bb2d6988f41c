"""Turns ids into node numbers, in the order that `Network` prescribes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Ints, Numbers
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.tables import spilling

ROW = "_row"
"""A frame's column that leads back to the table's row; null for rows of an earlier snapshot."""
NOT_FOUND = -1
"""The position of an id that is absent. As an index it picks an array's last entry."""

_LOWER_HALF = 0xFFFFFFFF
_KEY_BYTES = 16
_LONGEST_FOR_KEYS = 127  # UTF-8 writes a character up to this one as a single byte.
_LENGTH_CHARACTERS = pl.Series([chr(length) for length in range(MAX_ID_BYTES + 1)])
"""An id with its length's character in front sorts as text into node order."""
_SAMPLED_PER_PART = 64


def with_row_numbers(columns: dict[str, pl.Series]) -> pl.DataFrame:
    """Make a frame of a table's columns, with the column `ROW` in front."""
    count = len(next(iter(columns.values())))
    return spilling.frame_of({ROW: spilling.count_from(0, count), **columns})


def pack_pairs(first: NDArray[Any], second: NDArray[Any]) -> Ints:
    """Pack pairs of 32-bit numbers into single numbers, which sort and compare as the pairs do."""
    return first.astype(np.int64) << 32 | second


def in_node_order(frame: pl.DataFrame, id_column: str) -> pl.DataFrame:
    """Sort rows by id: shorter first, then by UTF-8. Rows with equal ids keep their order."""
    order = scratch.zeros(frame.height, np.uint32)
    done = 0
    for rows, _, numbers in _numbered_parts(frame[id_column]):
        order[done : done + len(rows)] = np.sort(pack_pairs(numbers, rows)) & _LOWER_HALF
        done += len(rows)
    return spilling.take(frame, order)


def number_ids(ids: pl.Series) -> tuple[pl.Series, Numbers]:
    """Return the distinct ids in node order, and the position of each of `ids` among them."""
    numbers = scratch.zeros(len(ids), np.int32)

    def distinct_ids() -> Iterator[pl.Series]:
        for rows, new_ids, numbers_in_part in _numbered_parts(ids):
            numbers[rows] = numbers_in_part
            yield new_ids

    return spilling.stack(distinct_ids()), numbers


def _numbered_parts(ids: pl.Series) -> Iterator[tuple[NDArray[np.uint32], pl.Series, Numbers]]:
    """Yield ranges of ids in node order: the rows, the ids that are new, and the rows' numbers."""
    frame, count = with_row_numbers({"id": ids}), partitions.part_count(len(ids))
    if count == 1:
        yield frame[ROW].to_numpy(), *_number_in_memory(ids)
        return
    sample = ids.gather(np.random.default_rng(0).integers(len(ids), size=_SAMPLED_PER_PART * count))
    bounds = _sortable(sample).sort().gather_every(_SAMPLED_PER_PART).unique(maintain_order=True)

    # Each bound has a part to itself, with an odd number. So a very frequent id swells no other.
    def parts_of(rows: pl.DataFrame) -> NDArray[np.uint32]:
        keys = _sortable(rows["id"])
        below = bounds.search_sorted(keys, side="left")
        is_bound = bounds.gather(below.clip(0, len(bounds) - 1)) == keys
        return (2 * below + is_bound.cast(pl.UInt32)).to_numpy()

    numbered = 0
    for number, part in enumerate(partitions.deal(frame, parts_of, 2 * len(bounds) + 1)):
        if number % 2 == 0:
            new_ids, numbers = _number_in_memory(part["id"])
            yield part[ROW].to_numpy(), new_ids, numbered + numbers
        else:
            new_ids = part["id"].head(1)
            for index, piece in enumerate(partitions.pieces_of(part)):
                numbers = np.full(piece.height, numbered, np.int32)
                yield piece[ROW].to_numpy(), new_ids.clear() if index else new_ids, numbers
        numbered += len(new_ids)


def _sortable(ids: pl.Series) -> pl.Series:
    return _LENGTH_CHARACTERS.gather(ids.str.len_bytes()) + ids


def _number_in_memory(ids: pl.Series) -> tuple[pl.Series, Numbers]:
    ids = ids.alias("id").rechunk()
    longest = ids.str.len_bytes().to_numpy().max(initial=0)
    if 0 < longest <= _LONGEST_FOR_KEYS:
        # Numbers sort several times faster than text, and an id's start is nearly always enough.
        rows, numbers = _rank_keys(_sort_keys(ids))
        distinct = ids.gather(rows)
        keys_hold_whole_ids = longest < _KEY_BYTES
        all_keys_differ = len(rows) == len(ids)
        if keys_hold_whole_ids or all_keys_differ or distinct.gather(numbers).equals(ids):
            return distinct, numbers
    text = pl.col("id")
    distinct = ids.to_frame().lazy().unique().sort(text.str.len_bytes(), text).collect().to_series()
    return distinct, positions(ids, distinct)


def _sort_keys(ids: pl.Series) -> pl.Series:
    """Read each id's length, followed by its first 15 bytes, as one 128-bit number."""
    text = pl.col("id")
    padded = pl.lit(_LENGTH_CHARACTERS).gather(text.str.len_bytes()) + text + "\0" * _KEY_BYTES
    key_bytes = padded.cast(pl.Binary).bin.slice(0, _KEY_BYTES)
    key = key_bytes.bin.reinterpret(dtype=pl.UInt128, endianness="big")
    return ids.to_frame().lazy().select(key).collect().to_series()


def _rank_keys(keys: pl.Series) -> tuple[NDArray[np.uint32], Numbers]:
    """Return one row for each distinct key, in ascending order, and each row's place in those."""
    # polars' `rank` gathers the keys in their new order. Once they outgrow the processor's caches,
    # it is faster to sort them a second time.
    order, sorted_keys = keys.arg_sort().to_numpy(), keys.sort()
    is_new_key = sorted_keys.ne_missing(sorted_keys.shift()).to_numpy()
    numbers = np.empty(len(keys), np.int32)
    numbers[order] = np.cumsum(is_new_key, dtype=np.int32) - 1
    return order[is_new_key], numbers


def positions(ids: pl.Series, among: pl.Series) -> Numbers:
    """Return the position of each id in `among`, whose ids are distinct, or `NOT_FOUND`."""
    wanted = with_row_numbers({"id": ids})
    index = spilling.frame_of({"id": among, "position": spilling.count_from(0, len(among))})
    found = scratch.full(len(ids), NOT_FOUND, np.int32)
    for rows in spilling.slices_of(partitions.join(wanted, index, "id")):
        found[rows[ROW].to_numpy()] = rows["position"].to_numpy()
    return found


def look_up(values: NDArray[Any], places: Numbers, default: Any) -> NDArray[Any]:
    """Return the value at each place, and `default` for `NOT_FOUND`."""

    def picked(some: Numbers) -> NDArray[Any]:
        result = np.full((len(some), *values.shape[1:]), default, values.dtype)
        result[some != NOT_FOUND] = values[some[some != NOT_FOUND]]
        return result

    return scratch.by_blocks(picked, places)
