"""A snapshot's tables with the events since: what a build from an export would have read."""

from collections.abc import Iterable, Sequence

import polars as pl

from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.stored import REMOVED_TABLE, id_digest, links_digest
from graphexp.engine.model.shape import PRODUCT_LINK, REVIEWER_LINK
from graphexp.engine.snapshot.layout import WEIGHTS_TABLE
from graphexp.inputs.building import partitions
from graphexp.inputs.building.label_weights import put_weights
from graphexp.inputs.building.learned_priors import numeric_columns
from graphexp.inputs.building.numbering import in_node_order
from graphexp.inputs.building.side_tables import LABEL_TABLES, PRIOR_TABLES, Tables
from graphexp.inputs.tables import spilling
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_LINKED_KINDS = {REVIEWER_LINK: "reviewer", PRODUCT_LINK: "product"}


def apply_to_tables(
    graph: LiveGraph, tables: Tables, batches: Iterable[Sequence[log_pb2.LoggedEvent]]
) -> Tables:
    """Apply the events to a graph that has had none, and return its snapshot's tables to match."""
    parts, removed_ids = [tables["reviews"].clear()], []
    for events in batches:
        effective = [events[index] for index in graph.apply(events).indices]
        added = [event.review for event in effective if event.HasField("review")]
        parts.append(_review_rows(added, tables["reviews"].schema))
        removed_ids += [event.removal.review_id for event in effective if event.HasField("removal")]
    reviews = spilling.stack_relaxed([tables["reviews"], pl.concat(parts, how="diagonal_relaxed")])
    was_removed = reviews["review_id"].is_in(pl.Series(removed_ids, dtype=pl.String).implode())

    tables = {**tables, "reviews": in_node_order(spilling.keep(reviews, ~was_removed), "review_id")}
    _add_tombstones(tables, spilling.keep(reviews, was_removed))
    _add_priors_from_events(tables, graph)
    _add_labels(tables, graph)
    if removed_ids or graph.labels:
        _drop_labels_of_removed(tables)
    return tables


def _review_rows(reviews: list[pb.NewReview], stored: pl.Schema) -> pl.DataFrame:
    """Ratings and times are kept only if the snapshot has them, or every prior would move."""

    def numbers(name: str) -> pl.Series:
        values = [getattr(row, name) if row.HasField(name) else None for row in reviews]  # type: ignore[arg-type]
        return pl.Series(values, dtype=pl.Float64)

    columns = {
        name: pl.Series([getattr(review, name) for review in reviews], dtype=pl.String)
        for name in ("review_id", "reviewer_id", "product_id")
    }
    if "rating" in stored:
        columns["rating"] = numbers("rating")
    if "time" in stored:
        microseconds = (numbers("time") * 1e6).round().cast(pl.Int64)
        columns["time"] = microseconds.cast(pl.Datetime("us")).cast(stored["time"])
    if (priors := numbers("prior")).count():
        columns["_prior"] = priors
    for name, stored_name in numeric_columns(stored.to_frame()).items():
        values = pl.Series([review.columns.get(name) for review in reviews], dtype=pl.Float64)
        if values.fill_nan(None).count():
            whole = values.cast(stored[stored_name], strict=False)
            fits = whole.cast(pl.Float64).equals(values)
            columns[stored_name] = whole if fits else values.fill_nan(None)
    return pl.DataFrame(columns)


def _add_tombstones(tables: Tables, removed: pl.DataFrame) -> None:
    links = removed.select("reviewer_id", "product_id").iter_rows()
    digests = {
        "review": [id_digest(review_id) for review_id in removed["review_id"]],
        "links": [links_digest(*ids) for ids in links],
    }
    rows = pl.DataFrame(digests, {"review": pl.UInt64, "links": pl.UInt64})
    _put_rows(tables, REMOVED_TABLE, rows)


def _add_priors_from_events(tables: Tables, graph: LiveGraph) -> None:
    records = graph.storage.records
    records = records[records["prior_came_with_event"]]
    for link, kind in _LINKED_KINDS.items():
        of_kind = records[records["link"] == link]
        ids = pl.Series(map(graph.registry.id_of, of_kind["node"].tolist()), dtype=pl.String)
        rows = pl.DataFrame({f"{kind}_id": ids, "prior": of_kind["given_prior"].copy()})
        _put_rows(tables, PRIOR_TABLES[kind], rows)


def _add_labels(tables: Tables, graph: LiveGraph) -> None:
    schema = {"review_id": pl.String, "label": pl.Boolean, "weight": pl.Float64}
    listed = [(review_id, *label) for review_id, label in graph.labels.items()]
    rows = pl.DataFrame(listed, schema, orient="row")
    _put_rows(tables, LABEL_TABLES["review"], rows.drop("weight"))
    put_weights(tables, "review", rows)


def _drop_labels_of_removed(tables: Tables) -> None:
    """Their ids would otherwise stay on disk for good, as if the reviews were still to come."""
    if REMOVED_TABLE not in tables:
        return
    present = tables["reviews"].select("review_id")
    for name in tables.keys() & {LABEL_TABLES["review"], WEIGHTS_TABLE}:
        unused = partitions.without(tables[name], present, "review_id")["review_id"]
        digests = pl.Series(map(id_digest, unused), dtype=pl.UInt64)
        removed = unused.filter(digests.is_in(tables[REMOVED_TABLE]["review"].implode()))
        tables[name] = partitions.without(tables[name], removed.to_frame(), "review_id")
        if tables[name].is_empty():
            del tables[name]


def _put_rows(tables: Tables, name: str, rows: pl.DataFrame) -> None:
    """Add rows to a table whose first column is its key. They replace those with the same key."""
    if rows.is_empty():
        return
    key = rows.columns[0]
    if name in tables:
        earlier = tables[name]
        rows = spilling.stack([partitions.without(earlier, rows, key), rows.cast(earlier.schema)])
    tables[name] = in_node_order(rows, key) if rows[key].dtype == pl.String else rows.sort(key)
