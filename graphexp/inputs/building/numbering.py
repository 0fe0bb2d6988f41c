"""Ids into node numbers, in the order that `Network` prescribes, and the rule for repeated ids."""

from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.table import Origin

ROW = "_row"
"""A frame's column that leads back to the table's row; null for rows of an earlier snapshot."""

_KEY_BYTES = 16
_LENGTHS = pl.Series([chr(length) for length in range(128)])


def with_rows(columns: dict[str, pl.Series]) -> pl.DataFrame:
    return pl.DataFrame(columns).with_row_index(ROW)


def in_node_order(frame: pl.DataFrame, key: str) -> pl.DataFrame:
    """Shorter ids first, then by UTF-8; equal ids stay in the order of their rows."""
    _, numbers = number_ids(frame[key])
    order = pl.Series(numbers.astype(np.int64) << 32 | np.arange(frame.height)).sort()
    return frame.rechunk()[order & 0xFFFFFFFF]


def number_ids(ids: pl.Series) -> tuple[pl.Series, NDArray[np.int32]]:
    """The distinct ids in node order, and where each of `ids` stands among them."""
    ids = ids.alias("id").rechunk()
    frame, text = ids.to_frame().lazy(), pl.col("id")
    longest = ids.str.len_bytes().to_numpy().max(initial=0)
    if 0 < longest < len(_LENGTHS):
        # Numbers sort several times faster than text, and an id's start is nearly always enough.
        start = pl.lit(_LENGTHS).gather(text.str.len_bytes()) + text + "\0" * _KEY_BYTES
        key = start.cast(pl.Binary).bin.slice(0, _KEY_BYTES)
        keys = frame.select(key.bin.reinterpret(dtype=pl.UInt128, endianness="big")).collect()
        rows, numbers = _ranked(keys.to_series())
        distinct = ids.gather(rows)
        if longest < _KEY_BYTES or len(rows) == len(ids) or distinct.gather(numbers).equals(ids):
            return distinct, numbers
    distinct = frame.unique().sort(text.str.len_bytes(), text).collect().to_series()
    return distinct, positions(ids, distinct)


def _ranked(keys: pl.Series) -> tuple[NDArray[np.uint32], NDArray[np.int32]]:
    """A row for each distinct key, in ascending order, and each row's place among those."""
    # `rank` gathers the keys in their new order. Past the caches, sorting them again is faster.
    order, ordered = keys.arg_sort().to_numpy(), keys.sort()
    first = ordered.ne_missing(ordered.shift()).to_numpy()
    numbers = np.empty(len(keys), np.int32)
    numbers[order] = np.cumsum(first, dtype=np.int32) - 1
    return order[first], numbers


def positions(ids: pl.Series, among: pl.Series) -> NDArray[np.int32]:
    """Where each id stands among distinct ones, or -1."""
    index = among.to_frame("id").lazy().with_row_index("at")
    found = ids.to_frame("id").lazy().join(index, on="id", how="left", maintain_order="left")
    return found.select(pl.col("at").cast(pl.Int32).fill_null(-1)).collect()["at"].to_numpy()


def one_per_id(
    frame: pl.DataFrame, key: str, origin: Origin, *, compare: Iterable[str] | None = None
) -> pl.DataFrame:
    """In node order, one row for each id. Rows of one id must agree, or `repeats` decides."""
    frame = in_node_order(frame, key)
    again = (frame[key] == frame[key].shift()).fill_null(False)
    if not again.any():
        return frame
    noun = key.removesuffix("_id")
    differs = again & False
    for name in frame.columns if compare is None else compare:
        if name == ROW:
            continue
        here = again & frame[name].ne_missing(frame[name].shift())
        if here.any() and origin.options.repeats is None:
            at = here.arg_true()[0]
            first, second = (_stated(frame, name, row, origin) for row in (at - 1, at))
            raise InputError(
                f"{origin.name}: the {noun} {quoted(frame[key][at])} is given twice, with "
                f"{quoted(name.lstrip('_'))} {first} and {second}. Correct one, or keep one with "
                "--repeats first or --repeats last."
            )
        differs |= here
    kind, kept = origin.kind, origin.options.repeats
    text = f"{kind}: rows that repeat a {noun} exactly, kept once: {{}}."
    origin.summary.rule(f"repeated_{noun}_ids", (again & ~differs).sum(), text)
    text = f"{kind}: rows that contradict another of the same {noun}, {kept} kept: {{}}."
    origin.summary.rule(f"conflicting_{noun}_ids", differs.sum(), text)
    return frame.filter(~(again.shift(-1, fill_value=False) if kept == "last" else again))


def _stated(frame: pl.DataFrame, name: str, at: int, origin: Origin) -> str:
    value, row = frame[name][at], frame[ROW][at]
    if name.endswith("label") and isinstance(value, bool):
        value = "spam" if value else "genuine"
    place = "in the base snapshot" if row is None else f"on {origin.unit} {origin.lines[row]}"
    return f"{'empty' if value is None else quoted(str(value))} {place}"
