"""Scores as events: from a table of their own, or from a review table's columns."""

from functools import partial

import polars as pl

from graphexp.common.detectors import OWN
from graphexp.common.events import Score
from graphexp.engine.live.score_tables import SAYS_SOMETHING, cells_of
from graphexp.inputs.building.columns.numbering import ROW
from graphexp.inputs.building.reviews.score_rows import read_score_table, score_rows
from graphexp.inputs.events.bad_cells import parse_good_rows
from graphexp.inputs.events.event_table import EventTable, RejectedRow
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.sources import Paths
from graphexp.inputs.tables.table import Origin


def read_scores(
    reader: Reader, path: Paths, detector: str | None, rejected: list[RejectedRow]
) -> EventTable:
    """Read a table of scores. Rows that cannot be read are added to `rejected`."""
    table = read_score_table(reader, path, detector)
    rows = parse_good_rows(table, partial(score_rows, detector=detector), rejected)
    return EventTable(Score, rows, table.origin)


def own_scores(reviews: pl.DataFrame, origin: Origin) -> EventTable:
    """Make events of the cells that some rows of reviews have for the detector "own"."""
    rows = reviews.select(ROW, "review_id", detector=pl.lit(OWN)).hstack(cells_of(reviews))
    return EventTable(Score, rows.filter(SAYS_SOMETHING), origin)
