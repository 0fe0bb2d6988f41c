"""A review table as events: the reviews, with a build's ids, and their labels and scores."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import polars as pl

from graphexp.common.events import NewReview
from graphexp.engine.live.review_rows import numeric_columns
from graphexp.engine.snapshot.layout import WEIGHT_COLUMN
from graphexp.inputs.building.columns.numbering import ROW
from graphexp.inputs.building.reviews.anonymous import warn_of_dominant_reviewers
from graphexp.inputs.building.reviews.links import Links, stored_name
from graphexp.inputs.building.reviews.review_rows import (
    audit_columns,
    identified_rows,
    role_columns,
)
from graphexp.inputs.building.reviews.review_table import read_review_table
from graphexp.inputs.building.reviews.side_tables import (
    LABEL_TABLES,
    PRIOR_TABLES,
    Tables,
    add_priors,
)
from graphexp.inputs.events.bad_cells import parse_good_rows
from graphexp.inputs.events.event_table import EventTable, RejectedRow
from graphexp.inputs.events.labels import label_events, label_weights
from graphexp.inputs.events.scores import own_scores
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.sources import Paths
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Table

_MICROSECONDS_PER_SECOND = 1e6


class ReviewEvents(NamedTuple):
    reviews: EventTable
    labels: EventTable | None
    """Those in the review table's own label column."""
    scores: EventTable
    """Those in its columns `detector_score` and `flagged`."""


def read_reviews(
    reader: Reader,
    path: Paths,
    links: Links,
    rejected: list[RejectedRow],
    wanted_columns: Sequence[str],
    spare_columns: Sequence[str],
) -> ReviewEvents:
    """Read a review table. Rows that cannot be read are added to `rejected`."""
    table = read_review_table(reader, path, links, may_name_product=False)
    _note_unused_columns(table, [*wanted_columns, *spare_columns])
    return parse_good_rows(
        table,
        partial(_parse, links=links, wanted_columns=wanted_columns, spare=spare_columns),
        rejected,
    )


def with_priors(reviews: EventTable, reader: Reader, path: Paths, kind: str) -> EventTable:
    """Give each review the prior that a table of reviewers or of products has for its `kind`."""
    tables: Tables = {"reviews": reviews.rows}
    add_priors(tables, reader, path, kind)
    if LABEL_TABLES["reviewer"] in tables:
        reader.summary.warnings.append(
            "The reviewers' labels are not sent, since only a review can be labelled in a live "
            "graph. Give the labels by review id, with --labels."
        )
    if PRIOR_TABLES[kind] not in tables:
        return reviews
    priors = tables[PRIOR_TABLES[kind]].rename({"prior": f"{kind}_prior"})
    return replace(reviews, rows=reviews.rows.join(priors, on=f"{kind}_id", how="left"))


def _note_unused_columns(table: Table, wanted: Sequence[str]) -> None:
    unused = [name for name in table.others if name not in wanted]
    if "label_weight" in table and "label" not in table:
        unused.append(table["label_weight"].name)
    if unused:
        table.origin.summary.note(f"reviews: columns not used: {quoted_names(sorted(unused))}.")


def _parse(
    table: Table, links: Links, wanted_columns: Sequence[str], spare: Sequence[str]
) -> ReviewEvents:
    rows = identified_rows(
        table, role_columns(table) | _columns_that_order_twins(table, links), links
    )
    warn_of_dominant_reviewers(rows["reviewer_id"], table.origin.options, table.origin.summary)
    fields = [pl.col(ROW, "review_id", "reviewer_id", "product_id")]
    if "_prior" in rows:
        fields.append(pl.col("_prior").alias("prior"))
    if "rating" in rows:
        fields.append(pl.col("rating"))
    if "time" in rows:
        fields.append(pl.col("time").dt.epoch("us") / _MICROSECONDS_PER_SECOND)
    if links.kinds:
        by_kind = (pl.col(stored_name(kind)).alias(kind) for kind in links.kinds)
        fields.append(pl.struct(by_kind).alias("links"))
    stored_names = numeric_columns(rows.drop(ROW))
    sent = {name: pl.col(stored_names[name]) for name in wanted_columns if name in stored_names}
    for name in spare:
        if name in stored_names:  # No row is rejected for one of these.
            cells = pl.nth(rows.get_column_index(stored_names[name]))
            sent[name] = pl.when(cells.is_finite()).then(cells)
    if sent:
        fields.append(pl.struct(cells.alias(name) for name, cells in sent.items()).alias("columns"))
    if lacking := [name for name in wanted_columns if name not in sent]:
        table.origin.summary.warnings.append(
            f"A detector uses the columns {quoted_names(lacking)}, which the reviews lack or "
            "which are not numeric. They count as missing."
        )
    reviews = EventTable(NewReview, rows.select(fields), table.origin)
    scores = own_scores(rows, table.origin)
    if "_label" not in rows and table.origin.options.unlabelled_genuine:
        rows = rows.with_columns(_label=False)
    if "_label" not in rows:
        return ReviewEvents(reviews, None, scores)
    weights = label_weights(table).gather(rows[ROW])
    labels = rows.select(ROW, "review_id", label="_label", weight=weights)
    return ReviewEvents(reviews, label_events(labels, table.origin), scores)


def _columns_that_order_twins(table: Table, links: Links) -> dict[str, pl.Series]:
    """The further columns that a build would keep.

    Few are sent. But of two rows with the same derived id, they decide which gets the `-2`.
    """
    columns = audit_columns(table.with_summary(Summary()), links)
    if "label_weight" in table and "label" in table:
        columns[WEIGHT_COLUMN] = label_weights(table)
    return columns
