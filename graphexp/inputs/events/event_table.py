"""The events that were read from one table. Each still knows its file and line."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import polars as pl

from graphexp.common.events import Event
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

    def __len__(self) -> int:
        return self.rows.height

    def chunks(self, size: int) -> Iterator[Chunk]:
        """Yield the events in the order of the file, `size` at a time."""
        for rows in self.rows.sort(ROW).iter_slices(size):
            events = [self.event_type(**fields) for fields in rows.drop(ROW).to_dicts()]
            yield Chunk(events, rows[ROW].to_list())

    def without(self, review_ids: Collection[str]) -> Self:
        """The table without the events that are about these reviews."""
        return replace(self, rows=self.rows.filter(~pl.col("review_id").is_in(list(review_ids))))

    def rejected_row(self, row: int, review_id: str, reason: str) -> RejectedRow:
        return RejectedRow(*self.origin.locate(row), review_id, reason)
