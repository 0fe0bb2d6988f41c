"""What an audit knows of its targets. In each column, the removed reviews follow the others."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, Derived, stored
from graphexp.engine.audit.grouping.dimensions import Dimension
from graphexp.engine.audit.grouping.value_groups import Values, by_values
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.stored_labels import labels_and_sources
from graphexp.engine.audit.targets import own_columns
from graphexp.engine.audit.targets.outcomes import as_two_classes
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.removed import count_lost, linked_with_degrees
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.snapshot.layout import SCORE_COLUMN


def column_of(plan: Plan, of_targets: Callable[[Indices], NDArray[Any]], of_removed: str) -> Column:
    """Returns a function of the targets, followed by a column of the `removed_rows`."""
    present = Derived(of_targets, plan.targets)
    if plan.removed.is_empty():
        return present
    removed = plan.removed[of_removed].to_numpy().astype(present[:0].dtype)
    return scratch.concatenate([stored(present), removed])


def labelling_of(plan: Plan, *, rescored: bool = False) -> Labelling:
    """Gathers the verdicts and the labels, with the positive class as SPAM."""
    flagging, snapshot = plan.flagging, plan.snapshot
    flagged = as_built = stored(column_of(plan, flagging.are_flagged, "_flagged"))
    if snapshot.is_review_network:  # A team labels by the verdicts that it really gets.
        as_built = stored(column_of(plan, snapshot.own_verdicts, "_last_flagged"))
    labels, sources = labels_and_sources(
        snapshot, plan.targets, plan.removed, as_built, rescored=rescored
    )
    if not plan.is_from_ids:
        sources = sources._replace(lost_reviews=count_lost(snapshot))
    if not snapshot.is_review_network:
        labels = scratch.by_blocks(partial(as_two_classes, positive=flagging.positive), labels)
    return Labelling(flagged, labels, sources)


def degrees_of(plan: Plan, column: str) -> Indices:
    """`column` is one of the `degree_columns`."""
    if not plan.snapshot.is_review_network:
        return scratch.by_blocks(plan.snapshot.degrees, plan.targets)
    kind = column.removesuffix("_degree")
    return linked_with_degrees(plan.snapshot, plan.targets, plan.removed, kind)[1]


def grouped_by(plan: Plan, column: str, most_groups: int) -> Dimension:
    """Groups the targets by the values of one of the `groupable_columns`."""
    return by_values(_values_of(plan, column), most_groups)


def _values_of(plan: Plan, column: str) -> Values:
    snapshot, length = plan.snapshot, len(plan.targets) + len(plan.removed)
    if column in own_columns.degree_columns(snapshot):
        return Values.of_numbers(column, degrees_of(plan, column))
    if column not in own_columns.role_columns(snapshot):
        return Values(column, length, lambda: stored_parts(plan, column))
    if column == own_columns.SCORE:
        return Values(column, length, lambda: stored_parts(plan, SCORE_COLUMN))
    no_verdicts = np.zeros(length, np.bool_)
    _, sources = labels_and_sources(snapshot, plan.targets, plan.removed, no_verdicts)
    given = np.ones(length) if sources.weights is None else sources.weights
    return Values.of_numbers(column, Derived(lambda weight: np.where(weight, weight, 1), given))


def stored_parts(plan: Plan, column: str) -> Iterator[pl.Series]:
    """Yields a stored column of the targets, and then of the removed reviews."""
    snapshot, targets, removed = plan.snapshot, plan.targets, plan.removed
    for rows, part in snapshot.table_parts(own_columns.table_name(snapshot), [column]):
        # Bounds of another type would have numpy convert all the targets.
        first, end = targets.searchsorted(np.array([rows.start, rows.stop], targets.dtype))
        if end - first == len(part):
            yield part.to_series()
        elif end > first:
            yield part.to_series().gather(targets[first:end] - rows.start)
    if removed.height:
        values = removed.get_column(column, default=pl.Series([None] * removed.height))
        yield values.cast(part.dtypes[0], strict=False).alias(column)
