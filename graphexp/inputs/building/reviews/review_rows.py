"""The review table as the snapshot keeps it: typed, one row a review, in node order."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from graphexp.engine.graph.shape import REVIEW_KINDS
from graphexp.engine.snapshot.erased import Erased
from graphexp.engine.snapshot.layout import (
    CELL_COLUMNS,
    FLAGGED_COLUMN,
    SCORE_COLUMN,
    WEIGHT_COLUMN,
)
from graphexp.errors import InputError
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.erased_cells import without_mentions
from graphexp.inputs.building.columns.label_weights import (
    checked_weights,
    no_weights,
    put_weights,
    sample_weights,
)
from graphexp.inputs.building.columns.numbering import ROW, with_row_numbers
from graphexp.inputs.building.columns.own_columns import own_columns
from graphexp.inputs.building.columns.repeated_ids import one_per_id
from graphexp.inputs.building.reviews.anonymous import warn_of_dominant_reviewers, with_own_accounts
from graphexp.inputs.building.reviews.links import Links, with_links_of
from graphexp.inputs.building.reviews.review_ids import with_review_ids
from graphexp.inputs.building.reviews.side_tables import LABEL_TABLES, Tables
from graphexp.inputs.tables import dates, spam_columns, spilling, values
from graphexp.inputs.tables.table import Column, Origin, Table


class _OptionalColumn(NamedTuple):
    role: str
    stored_name: str
    parse: Callable[[Column], pl.Series]


_OPTIONAL_COLUMNS = (
    _OptionalColumn("rating", "rating", values.ratings),
    _OptionalColumn("time", "time", dates.times),
    _OptionalColumn("prior", "_prior", values.probabilities),
    _OptionalColumn("label", "_label", spam_columns.labels),
    _OptionalColumn("flagged", FLAGGED_COLUMN, spam_columns.verdicts),
    _OptionalColumn("detector_score", SCORE_COLUMN, values.numbers),
)
_STORED_NAMES = [
    *(f"{kind}_id" for kind in REVIEW_KINDS),
    *(column.stored_name for column in _OPTIONAL_COLUMNS),
]
"""The columns that play a role, in their stored order. The user's own columns follow them."""


def add_reviews(tables: Tables, table: Table, links: Links, erased: Erased) -> None:
    """Put a table's reviews and their labels' weights into `tables`, beside the base snapshot's."""
    origin, earlier = table.origin, tables.get("reviews")
    if not len(table) and earlier is None:
        raise InputError(f"{origin.name} has no reviews below its header; export it again.")
    columns = role_columns(table) | audit_columns(table, links, earlier)
    if "label_weight" in table:
        columns[WEIGHT_COLUMN] = checked_weights(table, columns.get("_label"))
    frame = identified_rows(table, columns, links)
    if WEIGHT_COLUMN in frame or (origin.options.random_labels and "_label" in frame):
        _keep_weights(tables, frame, are_random=origin.options.random_labels)
        frame = frame.drop(WEIGHT_COLUMN, strict=False)
    if earlier is not None:
        frame = without_mentions(frame, erased, (*REVIEW_KINDS, *links.kinds))  # As the base.
        frame = _merge_with_earlier(frame, earlier, links, origin)
    warn_of_dominant_reviewers(frame["reviewer_id"], origin.options, origin.summary)
    tables["reviews"] = in_stored_order(frame.drop(ROW))


def own_names(reviews: pl.DataFrame) -> list[str]:
    """Return the names of the user's own columns, and of those of further links."""
    return sorted(name for name in reviews.columns if name not in _STORED_NAMES and name[0] != "_")


def in_stored_order(reviews: pl.DataFrame) -> pl.DataFrame:
    """Put the columns that play a role first, and the others after them by name."""
    others = sorted(set(reviews.columns) - set(_STORED_NAMES))
    return reviews.select(pl.selectors.by_name(_STORED_NAMES + others, require_all=False))


def _keep_weights(tables: Tables, frame: pl.DataFrame, *, are_random: bool) -> None:
    """A label from a label table overrules the row's, and so keeps the weight that it has."""
    given = frame.get_column(WEIGHT_COLUMN, default=no_weights(frame.height))
    rows = frame.select("review_id", weight=sample_weights(given, are_random=are_random))
    if are_random and "_label" in frame:
        rows = spilling.keep(rows, frame["_label"].is_not_null())
    if LABEL_TABLES["review"] in tables:
        rows = partitions.without(rows, tables[LABEL_TABLES["review"]], "review_id")
    put_weights(tables, "review", rows)


def identified_rows(table: Table, columns: dict[str, pl.Series], links: Links) -> pl.DataFrame:
    """Give each row of the parsed columns its links, `review_id` and `ROW`, and drop repeats.

    A review by nobody gets its own account only now, as that is named after the review's id.
    """
    frame = with_review_ids(with_row_numbers(columns | links.read(table)), table, links)
    frame = one_per_id(frame, "review_id", table.origin, personal=links.stored_names)
    return with_own_accounts(frame, table.origin.options, table.origin.summary)


def audit_columns(
    table: Table, links: Links, earlier: pl.DataFrame | None = None
) -> dict[str, pl.Series]:
    """Parse the columns that play no role and that a snapshot keeps. `earlier` are the base's."""
    known_text = [] if earlier is None else earlier.clear().select(pl.selectors.string()).columns
    return own_columns(
        table, reserved=[*_STORED_NAMES, *links.stored_names, ROW], known_text=known_text
    )


def role_columns(table: Table) -> dict[str, pl.Series]:
    """Parse the columns that play a role, but for the review's id. An empty one is left out."""
    reviewer_ids = values.given_ids(table["reviewer"])
    if reviewer_ids.has_nulls():
        reviewer_ids = spilling.by_slices(lambda some: some.fill_null(""), reviewer_ids)
    columns = {"reviewer_id": reviewer_ids, "product_id": values.ids(table["product"])}
    for optional in _OPTIONAL_COLUMNS:
        if optional.role in table:
            parsed = optional.parse(table[optional.role])
            if parsed.count():
                columns[optional.stored_name] = parsed
    if FLAGGED_COLUMN in columns:
        flags, summary = columns[FLAGGED_COLUMN], table.origin.summary
        columns[FLAGGED_COLUMN] = spam_columns.with_blanks_passed(flags, "The column", summary)
    elif "flagged" in table and SCORE_COLUMN not in columns and len(table):
        table["flagged"].note("it is empty, so these reviews are unscored, and not passed.")
    if "_prior" in columns and "rating" not in columns and "time" not in columns:
        problem = "gives no prior, and there is no rating or date to compute one from. Fill it in."
        table["prior"].refuse_where(columns["_prior"].is_null(), problem)
    return columns


def _merge_with_earlier(
    added: pl.DataFrame, earlier: pl.DataFrame, links: Links, origin: Origin
) -> pl.DataFrame:
    # A row that is given again may bring a link or a score that it lacked, and loses none.
    cells = [name for name in CELL_COLUMNS if name in added]
    earlier = earlier.with_columns(
        pl.lit(None, added.schema[name]).alias(name) for name in cells if name not in earlier
    )
    earlier = with_links_of(added, earlier, [*links.stored_names, *cells])
    added = with_links_of(earlier, added, [*links.stored_names, *cells])
    shared_names = [name for name in earlier.columns if name in added.columns]
    frame = spilling.stack_relaxed([earlier, added])
    frame = one_per_id(
        frame, "review_id", origin, compare=shared_names, personal=links.stored_names
    )
    lacks_some_priors = "_prior" in frame and frame["_prior"].has_nulls()
    if lacks_some_priors and "rating" not in frame and "time" not in frame:
        raise InputError(
            f"{origin.name} and the base snapshot must both have a prior column, since there "
            "is no rating or date to compute priors from. Check --column prior=NAME."
        )
    origin.summary.counts["added reviews"] = frame.height - earlier.height
    return frame
