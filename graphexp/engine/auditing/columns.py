"""The columns of the user's tables that an audit reads: to group by, and to weigh labels by."""

import polars as pl

from graphexp.engine.model.arrays import Floats, Indices
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import NODE_TABLE, SCORE_COLUMN, WEIGHT_COLUMN, WEIGHTS_TABLE

DEGREE_COLUMNS = ("reviewer_degree", "product_degree")
NODE_DEGREE_COLUMN = "degree"

_LINK_ID_COLUMNS = ("reviewer_id", "product_id")
_SCORE, _WEIGHT = "detector_score", "label_weight"


def sliceable_columns(snapshot: Snapshot) -> list[str]:
    """Returns the table's columns that can define a slice: rating, time and the user's own."""
    excluded = ("review_id", *_LINK_ID_COLUMNS, *DEGREE_COLUMNS)
    return [
        column
        for column in snapshot.table_columns(_table_name(snapshot))
        if not (snapshot.is_review_network and column in excluded) and not column.startswith("_")
    ]


def role_columns(snapshot: Snapshot) -> list[str]:
    """Returns the columns that rates may be given by, but whose slices would say nothing.

    Errors follow the score by construction, and the weights follow the verdicts.
    """
    stored = snapshot.table_columns(_table_name(snapshot))
    has_weights = WEIGHT_COLUMN in stored or snapshot.table_columns(WEIGHTS_TABLE)
    present = {_SCORE: SCORE_COLUMN in stored, _WEIGHT: has_weights}
    return [name for name, is_present in present.items() if is_present and name not in stored]


def groupable_columns(snapshot: Snapshot) -> list[str]:
    """Returns all that `AuditOptions.by` may name."""
    of_graph = [NODE_DEGREE_COLUMN]
    if snapshot.is_review_network:
        of_graph = [*_LINK_ID_COLUMNS, *DEGREE_COLUMNS]
    return [*of_graph, *sliceable_columns(snapshot), *role_columns(snapshot)]


def column_values(snapshot: Snapshot, column: str, targets: Indices) -> pl.Series:
    """Returns a column's value for each target. The degrees are not among these columns."""
    if column not in role_columns(snapshot):
        values = _stored_column(snapshot, column)
    elif column == _WEIGHT:
        return pl.Series(column, label_weights(snapshot, targets))
    else:
        values = _stored_column(snapshot, SCORE_COLUMN).alias(column)
    return values if len(values) == len(targets) else values.gather(targets)


def label_weights(snapshot: Snapshot, targets: Indices) -> Floats | None:
    """Returns the weight of each target's label, or None if the snapshot has no weights."""
    if WEIGHT_COLUMN in snapshot.table_columns(NODE_TABLE):
        weights = _stored_column(snapshot, WEIGHT_COLUMN).gather(targets)
    elif (table := snapshot.table(WEIGHTS_TABLE)) is not None:
        ids = snapshot.ids_of(targets).to_frame("review_id")
        weights = ids.join(table, on="review_id", how="left", maintain_order="left")["weight"]
    else:
        return None
    return weights.fill_null(1).to_numpy()


def _table_name(snapshot: Snapshot) -> str:
    return "reviews" if snapshot.is_review_network else NODE_TABLE


def _stored_column(snapshot: Snapshot, column: str) -> pl.Series:
    table = snapshot.table(_table_name(snapshot), [column])
    assert table is not None, "the plan has checked that the snapshot keeps this column"
    return table.to_series()
