"""The tables beside the reviews: priors of reviewers and products, and labels."""

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.label_weights import (
    checked_weights,
    no_weights,
    put_weights,
    sample_weights,
)
from graphexp.inputs.building.columns.numbering import ROW, in_node_order, with_row_numbers
from graphexp.inputs.building.columns.repeated_ids import one_per_id
from graphexp.inputs.tables import spam_columns, spilling, values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import LABELS, SCHEMAS
from graphexp.inputs.tables.table import Origin, Table

# The stored name of each kind's table of priors, and of its table of labels.
PRIOR_TABLES = {"reviewer": "reviewers", "product": "products"}
LABEL_TABLES = {"review": "reviewlabels", "reviewer": "reviewerlabels"}
SIDE_TABLES = (*PRIOR_TABLES.values(), *LABEL_TABLES.values())
"""Each has an id and then a `prior` or a `label`. Ids that no review uses yet stay in them, so
that a later build on this one finds what a full rebuild would."""

Tables = dict[str, pl.DataFrame]
"""The tables that a snapshot keeps, by name: "reviews", and any of the `SIDE_TABLES`."""


def add_priors(tables: Tables, reader: Reader, source: TableSource, kind: str) -> None:
    """Read the table of reviewers or of products into `tables`. Reviewers may have labels too."""
    table = reader.read(source, SCHEMAS[f"{kind}s"])
    if "prior" not in table and "label" not in table:
        if table.others:
            raise InputError(
                f"{table.origin.name} has no prior column; its other columns are "
                f"{quoted_names(list(table.others))}. Name it with --column {kind}s.prior=NAME."
            )
        reader.summary.warnings.append(f"The {kind}s table holds no prior.")
    reader.note_unused_columns(table)
    ids = values.ids(table[kind])
    if "prior" in table:
        rows = with_row_numbers({f"{kind}_id": ids, "prior": values.probabilities(table["prior"])})
        _merge_rows(tables, table.origin, kind, "prior", rows)
    if "label" in table:
        rows = with_row_numbers({f"{kind}_id": ids, **_label_columns(table)})
        _merge_rows(tables, table.origin, kind, "label", rows)


def add_labels(tables: Tables, reader: Reader, source: TableSource) -> None:
    """Read labels by review, by reviewer and product, or by reviewer, into `tables`."""
    table, reviews = reader.read(source, LABELS), tables["reviews"]
    reader.note_unused_columns(table)
    labels = _label_columns(table)
    names_pairs = "reviewer" in table and "product" in table and "review" not in table
    if names_pairs and reader.options.labels_by != "reviewer":
        kind, rows = "review", _label_rows_by_pair(table, labels, reviews)
    else:
        kind, ids = _labelled_ids(table, reader, reviews)
        rows = with_row_numbers({f"{kind}_id": ids, **labels})
    _merge_rows(tables, table.origin, kind, "label", rows)


def _label_columns(table: Table) -> dict[str, pl.Series]:
    """Parse the `label`, and its `weight` if the table is a sample."""
    columns = {"label": spam_columns.labels(table["label"])}
    are_random = table.origin.options.random_labels
    if "label_weight" in table or are_random:
        given = (
            checked_weights(table, columns["label"])
            if "label_weight" in table
            else no_weights(len(table))
        )
        columns["weight"] = sample_weights(given, are_random=are_random)
    return columns


def _label_rows_by_pair(
    table: Table, labels: dict[str, pl.Series], reviews: pl.DataFrame
) -> pl.DataFrame:
    """Give each row's label to every review that the row's reviewer wrote of its product."""
    pairs = {f"{kind}_id": values.ids(table[kind]) for kind in ("reviewer", "product")}
    rows = with_row_numbers(pairs | labels)
    found = partitions.join(rows, reviews.select("review_id", *pairs), *pairs)
    text = "labels: rows for a reviewer and product with no review, not used: {}."
    table.origin.summary.count_rule(
        "unknown_review_labels", rows.height - len(partitions.distinct(found[ROW])), text
    )
    return found.select("review_id", *labels, ROW)


def _labelled_ids(table: Table, reader: Reader, reviews: pl.DataFrame) -> tuple[str, pl.Series]:
    """Return the kind of node that a label table is about, and its ids."""
    wanted_kind = reader.options.labels_by
    for kind in LABEL_TABLES:
        if kind in table and wanted_kind in (None, kind):
            return kind, values.ids(table[kind])
    if "id" not in table:
        raise InputError(
            f"{table.origin.name} has no column of {wanted_kind or 'review or reviewer'} ids. Name "
            "it with --column labels.review=NAME or --column labels.reviewer=NAME."
        )
    ids = values.ids(table["id"])
    kind = reader.options.given_or_from_layout("labels_by") or _kind_with_ids(
        ids, reviews, table.origin
    )
    reader.summary.note(f"labels: the ids are those of {kind}s.")
    return kind, ids


def _kind_with_ids(ids: pl.Series, reviews: pl.DataFrame, origin: Origin) -> str:
    """Say whether these ids are those of reviews or of reviewers. With no match, take reviews."""
    kinds = [
        kind for kind in LABEL_TABLES if partitions.are_among(ids, reviews[f"{kind}_id"]).any()
    ]
    if len(kinds) > 1:
        raise InputError(
            f"{origin.name}: its ids match both reviews and reviewers. Say which it labels: "
            "--labels-by review or --labels-by reviewer."
        )
    return kinds[0] if kinds else "review"


def _merge_rows(
    tables: Tables, origin: Origin, kind: str, value_column: str, rows: pl.DataFrame
) -> None:
    """Put rows into a kind's side table, where they replace earlier rows with the same ids.

    `value_column` is "prior" or "label". The rows have that column, the kind's id and `ROW`.
    Labels may come with a `weight`, which is kept in a table of its own.
    """
    id_column = f"{kind}_id"
    rows = spilling.keep(rows, rows[value_column].is_not_null())
    rows = one_per_id(rows, id_column, origin).drop(ROW)
    if rows.is_empty():
        origin.summary.warnings.append(f"The {origin.kind} table holds no {value_column}.")
        return
    if kind == "review":
        remedy = "Give a review's id there, and accounts' labels in a table with reviewer_id."
        refuse_accounts_as_reviews(rows[id_column], tables["reviews"], origin, remedy)
    check_unknown_ids(rows[id_column], tables["reviews"][id_column], origin, kind, value_column)
    if "weight" in rows:
        put_weights(tables, kind, rows)
        rows = rows.drop("weight")

    name = PRIOR_TABLES[kind] if value_column == "prior" else LABEL_TABLES[kind]
    if name in tables:
        earlier = tables[name]
        in_both = partitions.join(earlier, rows, id_column)
        changed = in_both[value_column] != in_both[f"{value_column}_right"]
        text = f"{origin.kind}: {value_column}s that replace an earlier, different one: {{}}."
        origin.summary.count_rule(f"replaced_{value_column}s", changed.sum(), text)
        only_earlier = partitions.without(earlier, rows, id_column)
        rows = in_node_order(spilling.stack([only_earlier, rows]), id_column)
    tables[name] = rows


def refuse_accounts_as_reviews(
    ids: pl.Series, reviews: pl.DataFrame, origin: Origin, remedy: str
) -> None:
    """Refuse ids that are given as those of reviews, but that only accounts have."""
    review_ids, account_ids = reviews["review_id"], reviews["reviewer_id"]
    unknown = spilling.keep(ids, ~partitions.are_among(ids, review_ids))
    if unknown.is_empty():
        return
    accounts = spilling.keep(unknown, partitions.are_among(unknown, account_ids))
    if accounts.is_empty():
        return
    # Where both kinds count from 1, the id of a review that the export lacks is an account's too.
    if len(unknown) < len(ids) and partitions.are_among(review_ids, account_ids).any():
        return
    more = f", as are {len(accounts) - 1:,} more" if len(accounts) > 1 else ""
    raise InputError(
        f"{origin.name}: {quoted(accounts[0])} is given as a review, but it is the id of an "
        f"account{more}. {remedy}"
    )


def check_unknown_ids(
    ids: pl.Series,
    ids_in_reviews: pl.Series,
    origin: Origin,
    kind: str,
    value_column: str,
    fate: str = "not used",
) -> None:
    """Count the ids that no review has, and refuse a table that has only such ids."""
    unknown = spilling.keep(ids, ~partitions.are_among(ids, ids_in_reviews))
    if len(unknown) == len(ids):
        raise InputError(
            f"{origin.name}: none of its ids is a {kind} in the reviews. It has ids such as "
            f"{quoted(ids[0])}, and the reviews have ids such as {quoted(ids_in_reviews[0])}. "
            "Check that the tables belong together and spell their ids alike."
        )
    examples = quoted_names(unknown.head(3).to_list())
    text = (
        f"{origin.kind}: {value_column}s for ids that match no {kind}, {fate}: {{}}, "
        f"such as {examples}."
    )
    origin.summary.count_rule(f"unknown_{kind}_{value_column}s", len(unknown), text)
