"""How `Score` events and later builds continue a snapshot's table of scores.

The columns `detector_score` and `flagged` stay as a build brought them. A row of the detector "own"
overrules them, and has them as its first word.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from graphexp.common.detectors import OWN, cleaned_detector_name
from graphexp.common.formatting import counted
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.live import score_records
from graphexp.engine.live.ledger import Events
from graphexp.engine.live.score_records import FROM_TABLES, RECORD, ScoreRecord
from graphexp.engine.live.score_tables import (
    IS_BARE_CELL,
    NO_SCORES,
    SAYS_SOMETHING,
    built_rows,
    cells_of,
    followed_by,
    rows_of_cells,
    standing_scores,
)
from graphexp.engine.snapshot.layout import CELL_COLUMNS, REMOVED_REVIEWS_TABLE, SCORES_TABLE
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.reviews.links import with_links_of
from graphexp.inputs.building.reviews.score_rows import (
    check_detector_count,
    read_score_table,
    score_rows,
)
from graphexp.inputs.building.reviews.side_tables import (
    Tables,
    check_unknown_ids,
    refuse_accounts_as_reviews,
)
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.summary import Summary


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
    _add_rows(tables, later)


def add_score_table(
    tables: Tables, reader: Reader, source: TableSource, detector: str | None
) -> None:
    """Read a table of scores into `tables`, where its rows replace the base snapshot's."""
    table = read_score_table(reader, source, detector)
    rows, reviews = score_rows(table, detector), tables["reviews"]
    if rows.is_empty():
        reader.summary.warnings.append("The scores table holds no score and no flag.")
        return
    ids = rows["review_id"]
    refuse_accounts_as_reviews(ids, reviews, table.origin, "Give a review's id there.")
    check_unknown_ids(ids, reviews["review_id"], table.origin, "review", "score", "kept for later")
    digests = spilling.by_slices(lambda some: pl.Series(id_digests(some)), ids)
    _add_rows(tables, built_rows(rows.with_columns(review=digests)))
    for name, count in rows["detector"].value_counts().sort("detector").iter_rows():
        reader.summary.note(f"scores: {quoted(name)} has scored {counted(count, 'review')}.")


def _add_rows(tables: Tables, later: pl.DataFrame) -> None:
    earlier = tables.get(SCORES_TABLE, NO_SCORES)
    tables[SCORES_TABLE] = followed_by(_with_cells(earlier, tables, later), later)


def _with_cells(scores: pl.DataFrame, tables: Tables, later: pl.DataFrame) -> pl.DataFrame:
    """Add the rows that cells stand for, where "own" is to get its first row from `later`."""
    lacking = later.filter(detector=OWN).join(scores, on=("detector", "review"), how="anti")
    if lacking.is_empty():
        return scores
    is_lacking, parts = pl.col("review").is_in(lacking["review"].implode()), [NO_SCORES]
    if REMOVED_REVIEWS_TABLE in tables:
        removed = tables[REMOVED_REVIEWS_TABLE]
        parts.append(rows_of_cells(removed, removed["_review"]).filter(is_lacking))
    if _cell_columns(tables):
        parts += (
            _rows_of(some).filter(is_lacking) for some in spilling.slices_of(tables["reviews"])
        )
    cells = pl.concat(parts)
    repeated = cells.filter(IS_BARE_CELL).join(lacking, ("review", "first_score"), "semi")
    return pl.concat([scores, cells.join(repeated, "review", "anti")])


def continue_scores(tables: Tables, graph: Tables, given: pl.DataFrame, events_after: int) -> None:
    """Settle a build's scores with the live graph's, by the rule for labels.

    Args:
        tables: The build's. They have the graph's table of scores.
        graph: The live graph's.
        given: The rows that the build's own tables and its base have.
        events_after: The position after which events overrule those rows.
    """
    known = tables.get(SCORES_TABLE, NO_SCORES)
    _keep_cells(tables, graph)
    # A new cell needs a row only so that an earlier word stays the first.
    cells = _rows_of(_with_new_cells(tables, graph))
    earlier = _with_cells(known, graph, cells)
    built = earlier.filter(position=FROM_TABLES)
    cells = cells.join(built, on=("detector", "review"), how="semi")
    given = given.join(built, on=built.columns, how="anti", nulls_equal=True)
    events = known.filter(pl.col("position") > events_after)
    if (settled := followed_by(earlier, pl.concat([cells, given, events]))).height:
        tables[SCORES_TABLE] = settled


def newly_scored(tables: Tables, graph: Tables) -> pl.DataFrame:
    """Return the `review_id` of each review that a build says something new of."""
    rows, known = (each.get(SCORES_TABLE, NO_SCORES) for each in (tables, graph))
    new = rows.filter(position=FROM_TABLES).join(
        known, on=rows.columns, how="anti", nulls_equal=True
    )
    parts = [_with_new_cells(tables, graph).select("review_id")]
    for some in spilling.slices_of(tables["reviews"].select("review_id")) if new.height else ():
        parts.append(some.filter(np.isin(id_digests(some["review_id"]), new["review"].to_numpy())))
    return pl.concat(parts).unique()


def _keep_cells(tables: Tables, graph: Tables) -> None:
    """A row without a score or a flag does not take away those that its review has."""
    if not _cell_columns(graph):
        return
    reviews, known = tables["reviews"], _cells_in(graph, tables["reviews"])
    is_given = cells_of(reviews).select(SAYS_SOMETHING).to_series()
    for name in _cell_columns(graph):
        given = pl.col(name) if name in reviews else None
        reviews = reviews.with_columns(
            pl.when(is_given).then(given).otherwise(known[name]).alias(name)
        )
    tables["reviews"] = reviews


def _with_new_cells(tables: Tables, graph: Tables) -> pl.DataFrame:
    """Return the id and the cells of each review that has other cells than in the graph."""
    reviews = tables["reviews"].select("review_id", *_cell_columns(tables))
    if reviews.width == 1:
        return reviews.clear()
    given, known = cells_of(reviews), cells_of(_cells_in(graph, reviews))
    differs = given["score"].ne_missing(known["score"]) | given["flagged"].ne_missing(
        known["flagged"]
    )
    return spilling.keep(reviews, differs)


def _cells_in(graph: Tables, reviews: pl.DataFrame) -> pl.DataFrame:
    """Return the cells that a graph has for each of these reviews."""
    source, names = graph["reviews"], _cell_columns(graph)
    blanks = (pl.lit(None, source.schema[name]).alias(name) for name in names)
    return with_links_of(source, reviews.select("review_id", *blanks), names)


def _cell_columns(tables: Tables) -> list[str]:
    return [name for name in CELL_COLUMNS if name in tables["reviews"]]


def _rows_of(reviews: pl.DataFrame) -> pl.DataFrame:
    return rows_of_cells(reviews, pl.Series(id_digests(reviews["review_id"])))


def drop_detectors(tables: Tables, names: Sequence[str], summary: Summary) -> None:
    """Take out all that these detectors have said. Then refuse tables that have too many."""
    rows = tables.pop(SCORES_TABLE, NO_SCORES)
    known = sorted({*rows["detector"].unique(), *([OWN] if _cell_columns(tables) else [])})
    names = [names] if isinstance(names, str) else names
    dropped = [cleaned_detector_name(name, "--drop-scores") for name in names]
    for name in dropped:
        if name not in known:
            raise InputError(
                f"No detector called {quoted(name)} has given scores; there are those of "
                f"{quoted_names(known) or 'none'}. Correct --drop-scores, or leave it out."
            )
        summary.note(f"The scores of {quoted(name)} are dropped.")
    for name in tables.keys() & {"reviews", REMOVED_REVIEWS_TABLE} if OWN in dropped else ():
        tables[name] = tables[name].drop(CELL_COLUMNS, strict=False)
    if (kept := rows.filter(~pl.col("detector").is_in(dropped))).height:
        tables[SCORES_TABLE] = kept
    left = [name for name in known if name not in dropped]
    check_detector_count(left, "This build", "Drop some with --drop-scores NAME.")


def rename_scored(tables: Tables, old_ids: pl.Series, new_ids: pl.Series) -> None:
    """Give reviews other ids. Where both ids have a row, the one with the later word counts."""
    if SCORES_TABLE in tables:
        digests = pl.col("review").replace(id_digests(old_ids), id_digests(new_ids))
        renamed = tables[SCORES_TABLE].with_columns(digests)
        tables[SCORES_TABLE] = followed_by(NO_SCORES, renamed.sort("position", maintain_order=True))
