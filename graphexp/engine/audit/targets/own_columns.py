"""The columns of the user's tables that an audit reads: to group by, and to slice by."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from graphexp.engine.audit.blockwise import Derived
from graphexp.engine.audit.grouping.value_groups import Values
from graphexp.engine.audit.labels.stored_labels import labels_and_sources
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    LABEL_HISTORY_TABLE,
    NODE_TABLE,
    SCORE_COLUMN,
    WEIGHT_COLUMN,
    WEIGHTS_TABLE,
)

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
    has_weights = WEIGHT_COLUMN in stored or any(
        map(snapshot.table_columns, (WEIGHTS_TABLE, LABEL_HISTORY_TABLE))
    )
    present = {_SCORE: SCORE_COLUMN in stored, _WEIGHT: has_weights}
    return [name for name, is_present in present.items() if is_present and name not in stored]


def groupable_columns(snapshot: Snapshot) -> list[str]:
    """Returns all that `AuditOptions.by` may name."""
    of_graph = [NODE_DEGREE_COLUMN]
    if snapshot.is_review_network:
        of_graph = [*_LINK_ID_COLUMNS, *DEGREE_COLUMNS]
    return [*of_graph, *sliceable_columns(snapshot), *role_columns(snapshot)]


def column_values(
    snapshot: Snapshot, column: str, targets: Indices, removed: pl.DataFrame
) -> Values:
    """Returns a column's value for each target, and then for each of the `removed_rows`.

    The degrees are not among these columns.
    """
    stored_name, length = column, len(targets) + len(removed)
    if column in role_columns(snapshot):
        if column == _WEIGHT:
            _, sources = labels_and_sources(snapshot, targets, removed, np.zeros(length, np.bool_))
            given = np.ones(length) if sources.weights is None else sources.weights
            return Values.of_numbers(
                column, Derived(lambda weight: np.where(weight, weight, 1), given)
            )
        stored_name = SCORE_COLUMN

    def parts() -> Iterator[pl.Series]:
        yield from _stored_parts(snapshot, stored_name, targets)
        if removed.height:
            _, stored = next(snapshot.table_parts("reviews", [stored_name]))
            values = removed.get_column(stored_name, default=pl.Series([None] * removed.height))
            yield values.cast(stored.dtypes[0], strict=False).alias(stored_name)

    return Values(column, length, parts)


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
