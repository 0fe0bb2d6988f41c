"""Tables with later events applied: what a build from a later export would have read.

The rules are those of the live graph. A review's first event counts, a removal counts until a
reinstatement, and of a review's labels the one that changed last counts.
"""

from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from graphexp.engine.graph.digests import id_digest, id_digests
from graphexp.engine.live.label_records import label_in
from graphexp.engine.live.label_tables import standing_labels
from graphexp.engine.live.ledger import Events
from graphexp.engine.live.review_rows import ID_COLUMNS, numbers_of, numeric_columns, rows_of
from graphexp.engine.live.stored_tables import REMOVED_TABLE, UNLOGGED_TABLES, links_digest
from graphexp.engine.snapshot.layout import (
    LABEL_HISTORY_TABLE,
    REMOVED_REVIEWS_TABLE,
    WEIGHTS_TABLE,
)
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.numbering import in_node_order
from graphexp.inputs.building.reviews.side_tables import LABEL_TABLES, PRIOR_TABLES, Tables
from graphexp.inputs.tables import spilling
from graphexp.v1 import audit_pb2 as pb

TABLES_BY_REVIEW = (LABEL_TABLES["review"], WEIGHTS_TABLE, *UNLOGGED_TABLES.values())
"""The side tables whose key is a `review_id`."""

_ORDER = "_order"
_LINKED_PRIORS = {kind: f"_{kind}_prior" for kind in PRIOR_TABLES}
_TOMBSTONE = pl.Schema({"review": pl.UInt64, "links": pl.UInt64})
_UNKNOWN_LINKS = 0


class Replay(NamedTuple):
    tables: Tables
    added: pl.DataFrame
    """The rows of the reviews that the events brought, removed or not."""
    removed: pl.DataFrame
    """The rows of those that they removed."""


class _Gathered(NamedTuple):
    """Events by kind. Reviews and removals have their `_ORDER` among all."""

    reviews: pl.DataFrame
    removals: pl.DataFrame
    labels: pl.DataFrame
    """The `review_id` of each review that got one."""
    tombstones: pl.DataFrame
    """Those that the ledger has kept of forgotten removals."""
    reinstated: list[int]
    """The digests of the reviews that were put back. Each is among the `reviews` too."""


def apply_to_tables(tables: Tables, batches: Iterable[Events]) -> Replay:
    """`tables` stays as it is. Its history of labels must already include the events."""
    before, tables = tables["reviews"], dict(tables)
    events = _gather(batches, before.schema)
    firsts = events.reviews.unique("review_id", keep="first", maintain_order=True)
    arrivals = firsts.join(rows_with_ids(before, firsts), on="review_id", how="anti")
    added = arrivals.drop(_ORDER, *_LINKED_PRIORS.values())
    if events.reinstated:
        added = _with_kept_cells(added, tables)
        _drop_tombstones(tables, events.reinstated)
    removals = (
        events.removals.join(arrivals, on="review_id", how="left", suffix="_of_arrival")
        .filter(pl.col(_ORDER) > pl.col(f"{_ORDER}_of_arrival").fill_null(-1))
        .group_by("review_id")
        .agg(pl.col(_ORDER).min())
    )
    reviews = spilling.stack_relaxed([before, added])
    removed = rows_with_ids(reviews, removals)
    tables["reviews"] = in_node_order(without_ids(reviews, removals), "review_id")

    departures = removals.join(removed.select(ID_COLUMNS), on="review_id", how="left")
    put_tombstones(tables, events.tombstones)
    _add_tombstones(tables, departures)
    for kind in PRIOR_TABLES:
        put_rows(tables, PRIOR_TABLES[kind], _linked_priors(kind, before, arrivals, departures))
    _settle_labels(tables, events.labels)
    for kind, logged in (("review", firsts), ("label", events.labels)):
        drop_rows(tables, UNLOGGED_TABLES[kind], logged)
    if removals.height or events.labels.height:
        drop_rows_of_removed(tables)
    return Replay(tables, added, removed)


def _gather(batches: Iterable[Events], stored: pl.Schema) -> _Gathered:
    review_parts, reinstated = [_review_rows([], [], stored)], []
    removals: dict[str, list[int]] = {}
    tombstones: dict[int, int] = {}
    labelled: dict[str, None] = {}
    done = 0
    for events in batches:
        reviews, orders = [], []
        for order, event in enumerate(events, done):
            kind = event.WhichOneof("kind")
            if kind == "review":
                reviews.append(event.review)
                orders.append(order)
            elif kind == "removal":
                removals.setdefault(event.removal.review_id, []).append(order)
            elif kind == "reinstatement":
                review = event.reinstatement.review
                reviews.append(review)
                orders.append(order)
                reinstated.append(id_digest(review.review_id))
                removals.pop(review.review_id, None)
                tombstones.pop(reinstated[-1], None)
                labelled[review.review_id] = None
            elif label := label_in(event, order):
                labelled[label[0]] = None
            elif event.forgotten.review:
                tombstones[event.forgotten.review] = event.forgotten.links
        review_parts.append(_review_rows(reviews, orders, stored))
        done += len(events)
    removal_rows = [(review, order) for review, orders in removals.items() for order in orders]
    return _Gathered(
        reviews=pl.concat(review_parts, how="diagonal_relaxed"),
        removals=pl.DataFrame(
            removal_rows, {"review_id": pl.String, _ORDER: pl.Int64}, orient="row"
        ),
        labels=pl.Series("review_id", list(labelled), pl.String).to_frame(),
        tombstones=pl.DataFrame(list(tombstones.items()), _TOMBSTONE, orient="row"),
        reinstated=reinstated,
    )


def _with_kept_cells(added: pl.DataFrame, tables: Tables) -> pl.DataFrame:
    """An event has no room for text columns. A removed review's row may still have them."""
    if REMOVED_REVIEWS_TABLE not in tables:
        return added
    lacking = [name for name in tables["reviews"].columns if name not in added]
    kept = tables[REMOVED_REVIEWS_TABLE].select(
        pl.selectors.by_name("_review", *lacking, require_all=False)
    )
    added = added.with_columns(_review=id_digests(added["review_id"]))
    return added.join(kept, on="_review", how="left", maintain_order="left").drop("_review")


def _drop_tombstones(tables: Tables, reviews: list[int]) -> None:
    if REMOVED_TABLE in tables:
        is_back = pl.col("review").is_in(pl.Series(reviews, dtype=pl.UInt64).implode())
        tables[REMOVED_TABLE] = tables[REMOVED_TABLE].filter(~is_back)


def event_rows(reviews: list[pb.NewReview], stored: pl.Schema) -> pl.DataFrame:
    """Return the rows that some events would add to a table of reviews."""
    rows = _review_rows(reviews, list(range(len(reviews))), stored)
    return rows.drop(_ORDER, *_LINKED_PRIORS.values())


def _review_rows(reviews: list[pb.NewReview], orders: list[int], stored: pl.Schema) -> pl.DataFrame:
    """Ratings and times are kept only if the tables have them, or every prior would move."""

    rows = rows_of(reviews)
    columns = {name: rows[name] for name in ID_COLUMNS}
    columns[_ORDER] = pl.Series(orders, dtype=pl.Int64)
    for kind, name in _LINKED_PRIORS.items():
        columns[name] = numbers_of(reviews, f"{kind}_prior")
    if "rating" in stored:
        columns["rating"] = rows["rating"]
    if "time" in stored:
        columns["time"] = rows["time"].cast(stored["time"])
    if rows["_prior"].count():
        columns["_prior"] = rows["_prior"]
    for kind in sorted({kind for review in reviews for kind in review.links}):
        if stored.get(f"{kind}_id") == pl.String:
            cells = [review.links.get(kind) for review in reviews]
            columns[f"{kind}_id"] = pl.Series(cells, dtype=pl.String)
    for name, stored_name in numeric_columns(stored.to_frame()).items():
        values = pl.Series([review.columns.get(name) for review in reviews], dtype=pl.Float64)
        if values.fill_nan(None).count():
            whole = values.cast(stored[stored_name], strict=False)
            fits = whole.cast(pl.Float64).equals(values)
            columns[stored_name] = whole if fits else values.fill_nan(None)
    return pl.DataFrame(columns)


def _add_tombstones(tables: Tables, departures: pl.DataFrame) -> None:
    """A review that the tables lack gets one too, since a later build may bring it."""
    digests = [
        (id_digest(review), links_digest(reviewer, product) if product else _UNKNOWN_LINKS)
        for review, reviewer, product in departures.select(ID_COLUMNS).iter_rows()
    ]
    put_tombstones(tables, pl.DataFrame(digests, _TOMBSTONE, orient="row"))


def put_tombstones(tables: Tables, added: pl.DataFrame) -> None:
    """Of two for one review, the one that knows its links is kept."""
    if added.height:
        both = pl.concat([tables.get(REMOVED_TABLE, added.clear()), added])
        tables[REMOVED_TABLE] = both.group_by("review").agg(pl.col("links").max()).sort("review")


def _linked_priors(
    kind: str, before: pl.DataFrame, arrivals: pl.DataFrame, departures: pl.DataFrame
) -> pl.DataFrame:
    """Return the priors that came with a review whose reviewer, or product, had no other then."""
    key = f"{kind}_id"
    arrivals = arrivals.select(key, _ORDER, prior=_LINKED_PRIORS[kind], step=pl.lit(1))
    with_prior = arrivals.drop_nulls("prior")
    if with_prior.is_empty():
        return with_prior
    stored = rows_with_ids(before.select(key), with_prior, key)
    steps = [
        stored.with_columns(pl.lit(-1).alias(_ORDER), step=pl.lit(1)),
        arrivals,
        departures.select(key, _ORDER, step=pl.lit(-1)),
    ]
    history = pl.concat(steps, how="diagonal_relaxed").sort(_ORDER)
    is_only_review = pl.col("step").cum_sum().over(key) == 1
    counted = history.filter(is_only_review & pl.col("prior").is_not_null())
    return counted.unique(key, keep="last").select(key, "prior")


def _settle_labels(tables: Tables, reviews: pl.DataFrame) -> None:
    """Give these reviews the label that counts in their history, or none if all are withdrawn."""
    if reviews.is_empty() or LABEL_HISTORY_TABLE not in tables:
        return
    reviews = reviews.with_columns(review=id_digests(reviews["review_id"]))
    records = tables[LABEL_HISTORY_TABLE].join(
        reviews, on="review", how="semi", maintain_order="left"
    )
    labels = reviews.join(standing_labels(records).filter("counts"), on="review")
    put_rows(tables, LABEL_TABLES["review"], labels.select("review_id", label="spam"))
    withdrawn = reviews.join(records, on="review", how="semi").join(labels, on="review", how="anti")
    drop_rows(tables, LABEL_TABLES["review"], withdrawn)
    if withdrawn.height and "_label" in tables["reviews"]:
        is_kept = ~pl.col("review_id").is_in(withdrawn["review_id"].implode())
        tables["reviews"] = tables["reviews"].with_columns(pl.when(is_kept).then("_label"))


def drop_rows_of_removed(tables: Tables) -> None:
    """Their ids would otherwise stay on disk for good, as if the reviews were still to come."""
    present = tables["reviews"].select("review_id")
    for name in tables.keys() & set(TABLES_BY_REVIEW):
        unused = partitions.without(tables[name], present, "review_id")
        drop_rows(tables, name, removed_among(unused, tables))


def removed_among(rows: pl.DataFrame, tables: Tables) -> pl.DataFrame:
    """Return the rows whose `review_id` has a tombstone."""
    if REMOVED_TABLE not in tables:
        return rows.clear()
    digests = pl.Series(id_digests(rows["review_id"]))
    return rows.filter(digests.is_in(tables[REMOVED_TABLE]["review"].implode()))


def rows_with_ids(rows: pl.DataFrame, few: pl.DataFrame, key: str = "review_id") -> pl.DataFrame:
    return spilling.keep(rows, _are_among(rows[key], few[key]))


def without_ids(rows: pl.DataFrame, few: pl.DataFrame) -> pl.DataFrame:
    return spilling.keep(rows, ~_are_among(rows["review_id"], few["review_id"]))


def _are_among(cells: pl.Series, few: pl.Series) -> pl.Series:
    return cells.is_in(few.implode())


def drop_rows(tables: Tables, name: str, reviews: pl.DataFrame) -> None:
    """Take some reviews' rows out of a table, and drop the table if no row is left."""
    if name in tables and reviews.height:
        tables[name] = without_ids(tables[name], reviews)
        if tables[name].is_empty() and name != "reviews":
            del tables[name]


def put_rows(tables: Tables, name: str, rows: pl.DataFrame) -> None:
    """Add rows to a table whose first column is its key. They replace those with the same key."""
    if rows.is_empty():
        return
    key = rows.columns[0]
    if name in tables:
        earlier = tables[name]
        rows = spilling.stack([partitions.without(earlier, rows, key), rows.cast(earlier.schema)])
    tables[name] = in_node_order(rows, key)
