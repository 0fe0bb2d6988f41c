"""The shadows' table of scores, for an audit's copy of the graph."""

from collections.abc import Collection
from typing import Any

import polars as pl

from graphexp.engine.graph.digests import id_digests
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.score_tables import SCHEMA
from graphexp.engine.shadows import copies
from graphexp.engine.shadows.history import ARRIVAL
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import Snapshot, store
from graphexp.engine.snapshot.layout import DECISIONS_TABLE, FAIR_BELIEFS_TABLE, SCORES_TABLE
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.building.shadows.run import ShadowRun, present_verdicts
from graphexp.inputs.tables.summary import Summary
from graphexp.storage import Location
from graphexp.v1 import log_pb2

_MOST_SETTLES = 1024  # As many as the workers would add after the last event.


def shadow_scores(
    root: Location, serving: Snapshot, position: int, tables: Tables, wanted: Collection[str]
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """Return the table of the shadows among the `wanted` detectors, and the copy's notes.

    `tables` are those of the serving snapshot with the events up to the position.
    """
    shadows, parts = Shadows(root), [SCHEMA.to_frame()]
    index = shadows.read()
    scored = set(tables[SCORES_TABLE]["detector"].unique()) if SCORES_TABLE in tables else set()
    for name in sorted(entry.name for entry in index.entries if entry.name in wanted):
        if name in scored:
            raise copies.ShadowError(copies.name_clash(name))
        try:
            run = ShadowRun(shadows, index.find(name, serving))
            present = _fair_verdicts(run.graph_on(serving, position), tables)
        except InputError as error:
            raise copies.ShadowError(f"Cannot audit {quoted(name)}. {error}") from None
        said = run.history.frame(after=store.read_index(root).current_entry.replaced_at)
        parts.append(_standing(name, said, present.with_columns(position=position)))
    return pl.concat(parts), {copies.NOTE: copies.note_of(index.beside(serving), wanted)}


def _fair_verdicts(graph: LiveGraph, tables: Tables) -> pl.DataFrame:
    """As an audit of the graph counts them: without a review's own decision, or any later one."""
    # Only the serving graph can ask for more steps in the log, and this graph is not used again.
    for _ in range(_MOST_SETTLES):
        if not graph.is_settled:
            graph.apply([log_pb2.LoggedEvent(settle=log_pb2.Settle())])
    present = present_verdicts(graph)
    if DECISIONS_TABLE not in tables:
        return present
    scale = graph.snapshot.build_settings.get("rating_scale")
    network = review_network(dict(tables), graph.snapshot.detector, scale, Summary())
    if FAIR_BELIEFS_TABLE not in network.tables:
        return present
    fair = network.tables[FAIR_BELIEFS_TABLE].with_columns(
        review=id_digests(tables["reviews"]["review_id"])
    )
    present = present.drop("log_belief").join(fair, on="review")
    return present.with_columns(flagged=pl.col("log_belief") >= pl.col("log_cutoff"))


def _standing(name: str, said: pl.DataFrame, present: pl.DataFrame) -> pl.DataFrame:
    """A review that is no longer present keeps the last verdict that the history has."""
    score = pl.col("log_belief").exp()
    last = pl.concat([said, present], how="diagonal_relaxed").unique("review", keep="last")
    first = said.filter(kind=ARRIVAL).unique("review", keep="last")
    first = first.select("review", first_score=score, first_flagged="flagged")
    rows = last.with_columns(detector=pl.lit(name), score=score).join(first, "review", how="left")
    return rows.select(SCHEMA.names()).cast(SCHEMA).sort("review")
