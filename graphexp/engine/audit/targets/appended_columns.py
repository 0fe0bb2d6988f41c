"""The cells of the user's tables that a file of rows has after its own columns."""

from collections.abc import Collection, Mapping

import numpy as np
import polars as pl

from graphexp.engine.audit.targets import own_columns
from graphexp.engine.live.review_rows import numeric_columns
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import SCORE_COLUMN
from graphexp.engine.snapshot.snapshot import Nodes
from graphexp.v1 import audit_pb2 as pb

RATING_AND_TIME = ("rating", "time")

_LAST_ASCII = 127


def appended_columns(snapshot: Snapshot, by: Collection[str] = ()) -> list[str]:
    """Returns the stored names of the rating, the time, the detector's score and the own columns.

    A link's values are personal data, so they are among them only for an audit that is `by` them.
    """
    stored = snapshot.table_columns(own_columns.table_name(snapshot))
    first = [name for name in (*RATING_AND_TIME, SCORE_COLUMN) if name in stored]
    links = [name for name in own_columns.link_value_columns(snapshot) if name in by]
    return list(dict.fromkeys([*first, *own_columns.sliceable_columns(snapshot), *links]))


def may_have_other_text(snapshot: Snapshot) -> bool:
    """Whether any id, class or text of an own column is not ASCII."""
    if snapshot.arrays["id_bytes"].max() > _LAST_ASCII or not "".join(snapshot.classes).isascii():
        return True
    columns = appended_columns(snapshot)
    parts = snapshot.table_parts(own_columns.table_name(snapshot), columns) if columns else ()
    text = pl.col(pl.String)
    is_other = (text.str.len_bytes() != text.str.len_chars()).any()
    return any(column.item() for _rows, part in parts for column in part.select(is_other))


class Appender:
    """Adds some stored columns to one part of the rows after another."""

    def __init__(self, snapshot: Snapshot, columns: list[str]) -> None:
        self._snapshot = snapshot
        self._cells = snapshot.cells(own_columns.table_name(snapshot), columns) if columns else None

    def to_nodes(self, rows: pl.DataFrame, nodes: Nodes) -> pl.DataFrame:
        """`nodes` has the node of each row."""
        return _beside(rows, self._cells_of(nodes))

    def to_reviews(self, rows: pl.DataFrame, later: Mapping[str, pb.NewReview]) -> pl.DataFrame:
        """Goes by the `review_id`. `later` has the events of those that the snapshot lacks."""
        if self._cells is None:
            return rows
        ids = rows["review_id"]
        nodes = self._snapshot.index.find_stored(ids, self._snapshot.nodes_of())
        is_stored = nodes >= 0
        places = pl.Series(np.where(is_stored, is_stored.cumsum() - 1, np.nan), nan_to_null=True)
        cells = self._cells_of(nodes[is_stored]).select(pl.all().gather(places.cast(pl.UInt32)))
        for name, stored_name in numeric_columns(cells).items() if later else ():
            given = [later[each].columns.get(name) if each in later else None for each in ids]
            filled = _filled(cells[stored_name], pl.Series(given, dtype=pl.Float64))
            cells = cells.with_columns(filled)
        return _beside(rows, cells)

    def _cells_of(self, nodes: Nodes) -> pl.DataFrame:
        return pl.DataFrame(self._cells.table(nodes) if self._cells else None)


def _filled(stored: pl.Series, given: pl.Series) -> pl.Series:
    """A column of whole numbers stays one if the events' values are whole too."""
    whole = given.cast(stored.dtype, strict=False)
    if whole.cast(float).equals(given):
        return stored.fill_null(whole)
    return stored.cast(float).fill_null(given)


def _beside(rows: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    """A column whose name the rows have already gets `own_` before it."""
    for column in cells:
        name = own_columns.SCORE if column.name == SCORE_COLUMN else column.name
        while name in rows:
            name = f"own_{name}"
        rows = rows.with_columns(column.alias(name))
    return rows
