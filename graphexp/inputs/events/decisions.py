"""A table of decisions as events."""

from functools import partial

from graphexp.common.events import Decision
from graphexp.inputs.building.columns.numbering import ROW
from graphexp.inputs.building.reviews.decision_rows import decision_rows, read_decision_table
from graphexp.inputs.building.reviews.links import Links
from graphexp.inputs.events.bad_cells import parse_good_rows
from graphexp.inputs.events.event_table import EventTable, RejectedRow
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.sources import Paths
from graphexp.inputs.tables.table import Table


def read_decisions(
    reader: Reader, path: Paths, links: Links, rejected: list[RejectedRow]
) -> EventTable:
    """Read a table of decisions. Rows that cannot be read are added to `rejected`."""
    table = read_decision_table(reader, path)
    return parse_good_rows(table, partial(_parse, links=links), rejected)


def _parse(table: Table, links: Links) -> EventTable:
    rows = decision_rows(table, links)
    text = (
        "decisions: rows without a time, which count from now: {}. Sent again, such a row would "
        "undo a later decision on its target."
    )
    table.origin.summary.count_rule("undated_decisions", rows["time"].null_count(), text)
    # The last decision to arrive stands, and an export may list the newest first.
    return EventTable(Decision, rows, table.origin, order=("time", ROW))
