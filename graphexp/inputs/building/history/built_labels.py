"""The labels in a build's tables as a whole: what the user says of them, and which are new."""

import polars as pl

from graphexp.engine.graph.digests import id_digests
from graphexp.engine.live.label_tables import records_from_tables
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    FIRST_FLAGS_TABLE,
    LABEL_HISTORY_TABLE,
    WEIGHTS_TABLE,
)
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.label_weights import DEFAULT_WEIGHT, put_weights
from graphexp.inputs.building.history.decision_tables import decided_reviews
from graphexp.inputs.building.history.event_tables import put_rows
from graphexp.inputs.building.history.history_tables import add_arrivals, add_label_records
from graphexp.inputs.building.reviews.side_tables import LABEL_TABLES, Tables
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary

_LABEL = pl.Schema({"review_id": pl.String, "label": pl.Boolean})


def labels_in(tables: Tables) -> pl.DataFrame:
    """Return each `review_id` with its `label`, from the label table or else from its row.

    Its `weight` is null unless it is sampled.
    """
    labels = tables.get(LABEL_TABLES["review"], _LABEL.to_frame())
    if "_label" in tables["reviews"]:
        rows = tables["reviews"].select("review_id", label="_label")
        own = partitions.without(
            spilling.keep(rows, rows["label"].is_not_null()), labels, "review_id"
        )
        labels = spilling.stack([labels, own.cast(labels.schema)])
    weights = tables.get(WEIGHTS_TABLE, labels.clear().select("review_id", weight=DEFAULT_WEIGHT))
    weight = pl.col("review_id").replace_strict(
        weights["review_id"], weights["weight"], default=None, return_dtype=pl.Float64
    )
    return labels.with_columns(weight=weight)


def declare_random(tables: Tables) -> None:
    """Take all the labels that the tables have to be a random sample."""
    of_reviews, of_reviewers = labels_in(tables), tables.get(LABEL_TABLES["reviewer"])
    put_weights(
        tables, "review", of_reviews.with_columns(pl.col("weight").fill_null(DEFAULT_WEIGHT))
    )
    if of_reviewers is not None:
        put_weights(tables, "reviewer", of_reviewers.with_columns(weight=DEFAULT_WEIGHT))


def label_rest_genuine(tables: Tables, summary: Summary) -> None:
    """Label each review genuine that has no label, not even its reviewer's, and no decision."""
    labelled, of_reviewers = labels_in(tables), tables.get(LABEL_TABLES["reviewer"])
    rest = partitions.without(
        tables["reviews"].select("review_id", "reviewer_id"), labelled, "review_id"
    )
    if of_reviewers is not None:
        rest = partitions.without(rest, of_reviewers, "reviewer_id")
    rest = partitions.without(rest, decided_reviews(tables), "review_id")
    put_rows(tables, LABEL_TABLES["review"], rest.select("review_id", label=False))
    summary.count_rule(
        "unlabelled_genuine", rest.height, "Reviews without a label, taken as genuine: {}."
    )


def new_labels(tables: Tables, earlier: Tables) -> pl.DataFrame:
    """Return the `labels_in` the tables that the earlier ones lack, or have otherwise."""
    labels, known = (
        labels_in(each).with_columns(pl.col("weight").fill_null(0)) for each in (tables, earlier)
    )
    unchanged = partitions.join(labels, known, *labels.columns, how="semi")
    changed = partitions.without(labels, unchanged, "review_id")
    return changed.with_columns(pl.col("weight").replace(0, None))


def add_to_history(tables: Tables, earlier: Tables, position: int) -> None:
    """Record what a build brings to a graph that has a history, as of the build's position."""
    if not tables.keys() & {ARRIVALS_TABLE, FIRST_FLAGS_TABLE}:
        return
    labels = new_labels(tables, earlier)
    if labels["weight"].count():  # A new sample was drawn by the present verdicts.
        tables.pop(FIRST_FLAGS_TABLE, None)
    if ARRIVALS_TABLE not in tables:
        return
    added = partitions.without(
        tables["reviews"].select("review_id"), earlier["reviews"], "review_id"
    )
    add_arrivals(
        tables,
        pl.DataFrame({"review": id_digests(added["review_id"])}).with_columns(position=position),
    )
    digests = pl.Series(id_digests(labels["review_id"]))
    records = records_from_tables(labels.select("weight", review=digests, spam="label"), position)
    if LABEL_HISTORY_TABLE in tables:  # Withdrawing it first makes it the latest answer.
        again = records.join(tables[LABEL_HISTORY_TABLE], on="review", how="semi")
        add_label_records(tables, again.with_columns(withdrawn=True))
    add_label_records(tables, records)
