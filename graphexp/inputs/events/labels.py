"""A label table as events. Only a review can be labelled, and only by its id."""

from dataclasses import replace

import polars as pl

from graphexp.common.events import Label
from graphexp.errors import InputError
from graphexp.inputs.building.columns.label_weights import DEFAULT_WEIGHT, sample_weights
from graphexp.inputs.building.columns.numbering import with_row_numbers
from graphexp.inputs.building.columns.repeated_ids import one_per_id
from graphexp.inputs.events.bad_cells import parse_good_rows
from graphexp.inputs.events.event_table import EventTable, RejectedRow
from graphexp.inputs.tables import spam_columns, values
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.schemas import LABELS
from graphexp.inputs.tables.sources import Paths
from graphexp.inputs.tables.table import Origin, Table


def read_labels(
    reader: Reader, path: Paths, reviews: EventTable | None, rejected: list[RejectedRow]
) -> EventTable:
    """Read a label table. Rows that cannot be read are added to `rejected`.

    `reviews` are those that are sent with it. They can show whose ids a column named `id` holds.
    """
    table = reader.read(path, LABELS)
    id_role = _role_with_review_ids(table, reviews)
    used_roles = (id_role, "label", "label_weight")
    unused = {column.name: column for role, column in table.roles.items() if role not in used_roles}
    table = replace(table, roles=table.roles | {"review": table[id_role]})
    reader.note_unused_columns(replace(table, others=table.others | unused))
    return parse_good_rows(table, _parse, rejected)


def label_weights(table: Table) -> pl.Series:
    """Each row's weight, with null where the table gives none."""
    if "label_weight" not in table:
        return pl.repeat(DEFAULT_WEIGHT, len(table), eager=True)
    return values.numbers(table["label_weight"])


def label_events(rows: pl.DataFrame, origin: Origin) -> EventTable:
    """Make events of rows with `ROW`, `review_id`, `label` and `weight`, if they have a label."""
    if origin.options.unlabelled_genuine:
        rows = rows.with_columns(pl.col("label").fill_null(False))
    labelled = rows.drop_nulls("label")
    text = f"{origin.kind}: rows without a label, for which none is sent: {{}}."
    origin.summary.count_rule("missing_labels", rows.height - labelled.height, text)
    text = f"{origin.kind}: labels without a weight, sent with the weight 1: {{}}."
    origin.summary.count_rule("missing_label_weights", labelled["weight"].null_count(), text)
    sampled = sample_weights(
        labelled["weight"], are_random=origin.options.random_labels
    ).is_not_null()
    labelled = labelled.with_columns(pl.col("weight").fill_null(DEFAULT_WEIGHT))
    labelled = one_per_id(labelled.with_columns(sampled=sampled), "review_id", origin)
    return EventTable(Label, labelled.rename({"label": "spam"}), origin)


def _parse(table: Table) -> EventTable:
    columns = {
        "review_id": values.ids(table["review"]),
        "label": spam_columns.labels(table["label"]),
        "weight": label_weights(table),
    }
    return label_events(with_row_numbers(columns), table.origin)


def _role_with_review_ids(table: Table, reviews: EventTable | None) -> str:
    """Find the column of review ids, or refuse the table.

    The service takes a label for any id, as the review may still come. So it could not tell that
    the ids are those of reviewers.
    """
    options, name = table.origin.options, table.origin.name
    if "review" in table and options.labels_by != "reviewer":
        return "review"
    labels_by = options.given_or_from_layout("labels_by")
    if labels_by == "reviewer" or ("reviewer" in table and not (labels_by and "id" in table)):
        is_by_pair = "product" in table and labels_by != "reviewer"
        raise InputError(
            f"{name} has labels by {'reviewer and product' if is_by_pair else 'reviewer'}, but a "
            "live graph takes labels by review id only. Export them with a review_id column, or "
            "name the one that it has with --column labels.review=NAME."
        )
    if "id" not in table:
        raise InputError(
            f"{name} has no column of review ids. Name it with --column labels.review=NAME."
        )
    if labels_by is None and not _match_only_reviews(values.as_text(table["id"]), reviews):
        raise InputError(
            f"{name} does not say whether its ids are those of reviews or of reviewers. If they "
            "are reviews, give --labels-by review. A live graph takes no labels by reviewer."
        )
    return "id"


def _match_only_reviews(ids: pl.Series, reviews: EventTable | None) -> bool:
    if reviews is None:
        return False
    matches_review = ids.is_in(reviews.rows["review_id"].implode()).any()
    matches_reviewer = ids.is_in(reviews.rows["reviewer_id"].implode()).any()
    return matches_review and not matches_reviewer
