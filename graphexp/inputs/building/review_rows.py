"""The review table as the snapshot keeps it: typed, one row a review, in node order."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from graphexp.engine.model.shape import REVIEW_NETWORK
from graphexp.engine.snapshot.layout import SCORE_COLUMN, WEIGHT_COLUMN
from graphexp.errors import InputError
from graphexp.inputs.building.label_weights import checked_weights, put_weights
from graphexp.inputs.building.numbering import ROW, with_row_numbers
from graphexp.inputs.building.own_columns import own_columns
from graphexp.inputs.building.repeated_ids import one_per_id
from graphexp.inputs.building.review_ids import with_review_ids
from graphexp.inputs.building.side_tables import LABEL_TABLES, Tables
from graphexp.inputs.tables import dates, values
from graphexp.inputs.tables.schemas import simplified
from graphexp.inputs.tables.table import Column, Origin, Table


class _OptionalColumn(NamedTuple):
    role: str
    stored_name: str
    parse: Callable[[Column], pl.Series]


_OPTIONAL_COLUMNS = (
    _OptionalColumn("rating", "rating", values.numbers),
    _OptionalColumn("time", "time", dates.times),
    _OptionalColumn("prior", "_prior", values.probabilities),
    _OptionalColumn("label", "_label", values.labels),
    _OptionalColumn("flagged", "_flagged", values.verdicts),
    _OptionalColumn("detector_score", SCORE_COLUMN, values.numbers),
)
_STORED_NAMES = [
    *(f"{kind}_id" for kind in REVIEW_NETWORK.kinds),
    *(column.stored_name for column in _OPTIONAL_COLUMNS),
]
"""The columns that play a role, in their stored order. The user's own columns follow them."""


def add_reviews(tables: Tables, table: Table) -> None:
    """Put a table's reviews and their labels' weights into `tables`, beside the base snapshot's."""
    origin, earlier = table.origin, tables.get("reviews")
    if not len(table) and earlier is None:
        raise InputError(f"{origin.name} has no reviews below its header; export it again.")
    columns = role_columns(table) | audit_columns(table)
    if "label_weight" in table:
        columns[WEIGHT_COLUMN] = checked_weights(table, columns.get("_label"))
    frame = identified_rows(table, columns)
    if WEIGHT_COLUMN in frame:
        _keep_weights(tables, frame)
        frame = frame.drop(WEIGHT_COLUMN)
    if earlier is not None:
        frame = _merge_with_earlier(frame, earlier, origin)
    own_names = sorted(set(frame.columns) - {*_STORED_NAMES, ROW})
    stored_columns = pl.selectors.by_name(_STORED_NAMES + own_names, require_all=False)
    tables["reviews"] = frame.select(stored_columns)


def _keep_weights(tables: Tables, frame: pl.DataFrame) -> None:
    """A label from a label table overrules the row's, and so keeps the weight that it has."""
    rows = frame.select("review_id", weight=WEIGHT_COLUMN)
    if LABEL_TABLES["review"] in tables:
        rows = rows.join(tables[LABEL_TABLES["review"]], on="review_id", how="anti")
    put_weights(tables, "review", rows)


def identified_rows(table: Table, columns: dict[str, pl.Series]) -> pl.DataFrame:
    """Give each row of the table's parsed columns its `review_id` and `ROW`, and drop repeats."""
    frame = with_review_ids(with_row_numbers(columns), table)
    return one_per_id(frame, "review_id", table.origin)


def audit_columns(table: Table) -> dict[str, pl.Series]:
    """Parse the columns that play no role and that a snapshot keeps."""
    return own_columns(table, reserved=[*_STORED_NAMES, ROW])


def role_columns(table: Table) -> dict[str, pl.Series]:
    """Parse the columns that play a role, but for the review's id. An empty one is left out."""
    _refuse_ambiguous_score(table)
    columns = {}
    for link in REVIEW_NETWORK.links:
        columns[f"{link.target_kind}_id"] = values.ids(table[link.target_kind])
    for optional in _OPTIONAL_COLUMNS:
        if optional.role in table:
            parsed = optional.parse(table[optional.role])
            if parsed.count():
                columns[optional.stored_name] = parsed
    if "_prior" in columns and "rating" not in columns and "time" not in columns:
        problem = "gives no prior, and there is no rating or date to compute one from. Fill it in."
        table["prior"].refuse_where(columns["_prior"].is_null(), problem)
    return columns


def _merge_with_earlier(added: pl.DataFrame, earlier: pl.DataFrame, origin: Origin) -> pl.DataFrame:
    shared_names = [name for name in earlier.columns if name in added.columns]
    frame = pl.concat([earlier, added], how="diagonal_relaxed")
    frame = one_per_id(frame, "review_id", origin, compare=shared_names)
    lacks_some_priors = "_prior" in frame and frame["_prior"].has_nulls()
    if lacks_some_priors and "rating" not in frame and "time" not in frame:
        raise InputError(
            f"{origin.name} and the base snapshot must both have a prior column, since there "
            "is no rating or date to compute priors from. Check --column prior=NAME."
        )
    origin.summary.counts["added reviews"] = frame.height - earlier.height
    return frame


def _refuse_ambiguous_score(table: Table) -> None:
    """Refuse a column named "score" unless the rating or the prior is found or named elsewhere."""
    decided_roles = {*table.roles, *table.origin.options.columns}
    if "rating" in decided_roles or "prior" in decided_roles:
        return
    for name, column in table.others.items():
        if simplified(name) == "score":
            raise InputError(
                f"{table.origin.name}: the column {column.heading} could be the rating or the spam "
                "prior. Say which with --column rating=score or --column prior=score, or neither "
                "with --column rating=."
            )
