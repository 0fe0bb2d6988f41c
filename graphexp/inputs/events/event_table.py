"""The events that were read from one table. Each still knows its file and line."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import polars as pl

from graphexp.common.events import Decision, Event
from graphexp.inputs.building.columns.numbering import ROW
from graphexp.inputs.tables.table import Origin


class RejectedRow(NamedTuple):
    """A row that could not be read, or whose event the service did not take."""

    file: str
    unit: str
    """What `number` counts: "line", "row" or "item"."""
    number: int
    review_id: str
    """Empty if it is not known."""
    reason: str
    noun: str = "review"
    """What `review_id` is the id of: a decision's target may be an account."""


class Chunk(NamedTuple):
    events: list[Event]
    rows: list[int]
    """The index of each among the table's rows."""


@dataclass(frozen=True)
class EventTable:
    """Events of one type. They stay in columns until they are sent, which takes far less memory."""

    event_type: type[Event]
    rows: pl.DataFrame
    """The column `ROW`, and one for each field of `event_type` that the file gives."""
    origin: Origin
    order: tuple[str, ...] = (ROW,)
    """The columns by which the events are sent in turn. Empty cells come last."""

    def __len__(self) -> int:
        return self.rows.height

    def chunks(self, size: int) -> Iterator[Chunk]:
        """Yield the events in their order, `size` at a time."""
        for rows in self.rows.sort(self.order, nulls_last=True).iter_slices(size):
            events = [self.event_type(**fields) for fields in rows.drop(ROW).to_dicts()]
            yield Chunk(events, rows[ROW].to_list())

    def without(self, review_ids: Collection[str]) -> Self:
        """The table without the events that are about these reviews."""
        column, is_review = self._review_ids()
        is_about = is_review & pl.col(column).is_in(list(review_ids))
        return replace(self, rows=self.rows.filter(~is_about))

    def renamed(self, new_ids: Mapping[str, str]) -> Self:
        """The table with other ids for some reviews."""
        column, is_review = self._review_ids()
        ids = pl.when(is_review).then(pl.col(column).replace(new_ids)).otherwise(column)
        return replace(self, rows=self.rows.with_columns(ids))

    def _review_ids(self) -> tuple[str, pl.Expr]:
        """The column of ids, and whether a row's is that of a review."""
        if self.event_type is Decision:
            return "target_id", pl.col("kind") == "review"
        return "review_id", pl.lit(True)

    def rejected_row(self, row: int, review_id: str, reason: str) -> RejectedRow:
        noun = "target" if self.event_type is Decision else "review"
        return RejectedRow(*self.origin.locate(row), review_id, reason, noun)
