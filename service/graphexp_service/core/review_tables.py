"""Whole lists of reviews as tables, part by part, for downloads."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence

import polars as pl

from graphexp.engine.audit.targets.appended_columns import (
    RATING_AND_TIME,
    Appender,
    appended_columns,
)
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.selections import describe
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.review_lists import ReviewList
from graphexp.outputs.row_files import as_times
from graphexp_service.core import listing
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.past_reviews import past_reviews

Parts = AsyncGenerator[pl.DataFrame, None]
"""There is always a part, so that an empty list shows its columns."""

_REVIEWS_PER_PART = 20_000
_LISTED_COLUMNS = {
    "review_id": pl.String,
    "reviewer_id": pl.String,
    "product_id": pl.String,
    "reviewer_degree": pl.Int64,
    "log_belief": pl.Float64,
    "flagged": pl.Boolean,
    "label": pl.String,
    "rating": pl.Float64,
    "time": pl.Float64,
}
_NAMES_FOR_NODES = {"review_id": "node_id", "reviewer_degree": "degree"}


async def of_ids(
    backend: Backend, ids: Sequence[str], new_call: Callable[[], Call], *, own_columns: bool
) -> Parts:
    """The reviews as they are now. Each part has a call of its own, with its own deadline."""
    for rows in scratch.blocks(max(len(ids), 1), _REVIEWS_PER_PART):
        listed = await listing.reviews_by_id(backend, ids[rows], new_call())
        table = await asyncio.to_thread(_as_table, listed, backend.snapshot)
        yield await with_own_columns(backend, table) if own_columns else table


async def of_targets(plan: Plan, targets: Indices) -> Parts:
    """Some of an audit's targets, with its verdicts."""
    snapshot = plan.snapshot
    appender = Appender(snapshot, appended_columns(snapshot, plan.options.by))

    def table_of(nodes: Indices) -> pl.DataFrame:
        table = _with_beliefs(describe(plan, nodes))
        if not snapshot.is_review_network:
            table = table.drop("reviewer_id", "product_id").rename(_NAMES_FOR_NODES)
        return appender.to_nodes(table, nodes)

    for rows in scratch.blocks(max(len(targets), 1)):
        yield await asyncio.to_thread(table_of, targets[rows])


async def with_own_columns(backend: Backend, table: pl.DataFrame) -> pl.DataFrame:
    """Append the detector's score and the user's own columns, by each row's `review_id`."""
    snapshot, ids = backend.snapshot, table["review_id"]
    columns = [name for name in appended_columns(snapshot) if name not in RATING_AND_TIME]
    later = {}
    if columns and backend.live:
        nodes = await asyncio.to_thread(snapshot.index.find_stored, ids, snapshot.nodes_of())
        later_ids = set(ids.filter(nodes < 0))
        later = await past_reviews(backend, backend.live.admission, later_ids)
    return await asyncio.to_thread(lambda: Appender(snapshot, columns).to_reviews(table, later))


def _as_table(listed: ReviewList, snapshot: Snapshot) -> pl.DataFrame:
    reviews = listed.reviews
    cells = {name: [getattr(each, name) for each in reviews] for name in _LISTED_COLUMNS}
    table = _with_beliefs(pl.DataFrame(cells, _LISTED_COLUMNS))
    links = (
        pl.Series(f"{kind}_id", [each.links.get(kind) for each in reviews], pl.String)
        for kind in snapshot.shape.further_links
    )
    lacking = [name for name in RATING_AND_TIME if name not in snapshot.table_columns("reviews")]
    return table.with_columns(as_times("time"), *links).drop(lacking)


def _with_beliefs(table: pl.DataFrame) -> pl.DataFrame:
    """Give the fields of `ListedReview` the forms that they have in an audit's rows."""
    table = table.with_columns(pl.col("log_belief").exp(), pl.col("label").replace("", None))
    return table.rename({"log_belief": "belief"})
