"""How `Score` events and later builds continue a snapshot's table of scores.

The columns `detector_score` and `flagged` stay as a build brought them. A row of the detector "own"
overrules them, and has them as its first word.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from graphexp.common.detectors import OWN
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.live import score_records
from graphexp.engine.live.ledger import Events
from graphexp.engine.live.score_records import RECORD, ScoreRecord
from graphexp.engine.live.score_tables import (
    CELL_COLUMNS,
    NO_SCORES,
    followed_by,
    rows_of_cells,
    standing_scores,
)
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE, SCORES_TABLE
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables import spilling


def add_score_events(tables: Tables, batches: Iterable[Events], after: int) -> None:
    """Add the scores among the events that follow a position. The reviews must have those."""
    packed: dict[str, bytearray] = {}
    for events in batches:
        records: dict[str, list[ScoreRecord]] = {}
        for position, event in enumerate(events, after + 1):
            if event.HasField("score"):
                record = score_records.record_of(event.score, position)
                records.setdefault(event.score.detector, []).append(record)
        for detector, some in records.items():
            packed.setdefault(detector, bytearray()).extend(np.array(some, RECORD).tobytes())
        after += len(events)
    if not packed:
        return
    later = pl.concat(standing_scores(detector, bytes(each)) for detector, each in packed.items())
    earlier = tables.get(SCORES_TABLE, NO_SCORES)
    if OWN in packed:
        earlier = _with_cells(earlier, tables, later.filter(detector=OWN)["review"])
    tables[SCORES_TABLE] = followed_by(earlier, later)


def _with_cells(scores: pl.DataFrame, tables: Tables, reviews: pl.Series) -> pl.DataFrame:
    """Give each of these reviews that "own" has no row for the row that its cells stand for."""
    lacking = reviews.filter(~reviews.is_in(scores.filter(detector=OWN)["review"].implode()))
    parts = [NO_SCORES]
    if REMOVED_REVIEWS_TABLE in tables:
        removed = tables[REMOVED_REVIEWS_TABLE]
        parts.append(rows_of_cells(removed, removed["_review"]))
    if any(name in tables["reviews"] for name in CELL_COLUMNS):
        for some in spilling.slices_of(tables["reviews"]):
            cells = rows_of_cells(some, pl.Series(id_digests(some["review_id"])))
            parts.append(cells.filter(pl.col("review").is_in(lacking.implode())))
    cells = pl.concat(parts).filter(pl.col("review").is_in(lacking.implode()))
    return pl.concat([scores, cells])


def rename_scored(tables: Tables, old_ids: pl.Series, new_ids: pl.Series) -> None:
    """Give reviews other ids. Where both ids have a row, the one with the later word counts."""
    if SCORES_TABLE in tables:
        digests = pl.col("review").replace(id_digests(old_ids), id_digests(new_ids))
        renamed = tables[SCORES_TABLE].with_columns(digests)
        tables[SCORES_TABLE] = followed_by(NO_SCORES, renamed.sort("position", maintain_order=True))
