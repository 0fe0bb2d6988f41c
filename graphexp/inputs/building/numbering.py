"""Turns ids into node numbers, in the order that `Network` prescribes."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Ints

Numbers = NDArray[np.int32]

ROW = "_row"
"""A frame's column that leads back to the table's row; null for rows of an earlier snapshot."""
NOT_FOUND = -1
"""The position of an id that is absent. As an index it picks an array's last entry."""

_LOWER_HALF = 0xFFFFFFFF
_KEY_BYTES = 16
_LENGTH_BYTES = pl.Series([chr(length) for length in range(128)])
"""Each length that UTF-8 can write as a single byte, as that character."""


def with_row_numbers(columns: dict[str, pl.Series]) -> pl.DataFrame:
    """Make a frame of a table's columns, with the column `ROW` in front."""
    return pl.DataFrame(columns).with_row_index(ROW)


def pack_pairs(first: NDArray[Any], second: NDArray[Any]) -> Ints:
    """Pack pairs of 32-bit numbers into single numbers, which sort and compare as the pairs do."""
    return first.astype(np.int64) << 32 | second


def in_node_order(frame: pl.DataFrame, id_column: str) -> pl.DataFrame:
    """Sort rows by id: shorter first, then by UTF-8. Rows with equal ids keep their order."""
    _, numbers = number_ids(frame[id_column])
    numbers_and_rows = pl.Series(pack_pairs(numbers, np.arange(frame.height))).sort()
    return frame.rechunk()[numbers_and_rows & _LOWER_HALF]


def number_ids(ids: pl.Series) -> tuple[pl.Series, Numbers]:
    """Return the distinct ids in node order, and the position of each of `ids` among them."""
    ids = ids.alias("id").rechunk()
    longest = ids.str.len_bytes().to_numpy().max(initial=0)
    if 0 < longest < len(_LENGTH_BYTES):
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
    padded = pl.lit(_LENGTH_BYTES).gather(text.str.len_bytes()) + text + "\0" * _KEY_BYTES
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
    index = among.to_frame("id").lazy().with_row_index("position")
    found = ids.to_frame("id").lazy().join(index, on="id", how="left", maintain_order="left")
    position = pl.col("position").cast(pl.Int32).fill_null(NOT_FOUND)
    return found.select(position).collect().to_series().to_numpy()
