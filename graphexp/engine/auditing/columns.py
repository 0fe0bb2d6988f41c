"""The columns of the user's tables that an audit reads: to group by, and to weigh labels by."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from graphexp.engine.auditing.value_groups import Values
from graphexp.engine.model import scratch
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


def column_values(snapshot: Snapshot, column: str, targets: Indices) -> Values:
    """Returns a column's value for each target. The degrees are not among these columns."""
    stored_name = column
    if column in role_columns(snapshot):
        if column == _WEIGHT and (weights := label_weights(snapshot, targets)) is not None:
            return Values.of_numbers(column, weights)
        stored_name = SCORE_COLUMN
    return Values(column, len(targets), lambda: _stored_parts(snapshot, stored_name, targets))


def label_weights(snapshot: Snapshot, targets: Indices) -> Floats | None:
    """Returns the weight of each target's label, or None if the snapshot has no weights."""
    nodes = snapshot.nodes_of()
    if WEIGHT_COLUMN in snapshot.table_columns(NODE_TABLE):
        weights = scratch.zeros(len(nodes))
        for rows, part in snapshot.table_parts(NODE_TABLE, [WEIGHT_COLUMN]):
            weights[rows] = part.to_series().fill_null(1).to_numpy()
    elif snapshot.table_columns(WEIGHTS_TABLE):
        weights = scratch.full(len(nodes), 1.0)
        for _, part in snapshot.table_parts(WEIGHTS_TABLE, ["review_id", "weight"]):
            reviews = snapshot.index.find_stored(part["review_id"], nodes)
            is_known = reviews >= 0  # A label can wait for a review that has not arrived.
            weights[reviews[is_known]] = part["weight"].fill_null(1).to_numpy()[is_known]
    else:
        return None
    return scratch.by_blocks(weights.take, targets)


def _table_name(snapshot: Snapshot) -> str:
    return "reviews" if snapshot.is_review_network else NODE_TABLE


def _stored_parts(snapshot: Snapshot, column: str, targets: Indices) -> Iterator[pl.Series]:
    """Yields the targets' values part by part. The targets ascend, each once."""
    for rows, part in snapshot.table_parts(_table_name(snapshot), [column]):
        # Bounds of another type would have numpy convert all the targets.
        first, end = targets.searchsorted(np.array([rows.start, rows.stop], targets.dtype))
        if end - first == len(part):
            yield part.to_series()
        elif end > first:
            yield part.to_series().gather(targets[first:end] - rows.start)
