"""What an audit knows of its targets. In each column, the removed reviews follow the others."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from graphexp.engine.audit.blockwise import Derived, stored
from graphexp.engine.audit.grouping.dimensions import Dimension
from graphexp.engine.audit.grouping.value_groups import Values, by_values
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.stored_labels import labels_and_sources
from graphexp.engine.audit.targets import own_columns
from graphexp.engine.audit.targets.guidance import guiding_flags
from graphexp.engine.audit.targets.outcomes import as_two_classes
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.removed import count_lost, linked_with_degrees
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Indices
from graphexp.engine.graph.digests import places_in
from graphexp.engine.snapshot.layout import ARRIVALS_TABLE, SCORE_COLUMN


def labelling_of(plan: Plan, *, rescored: bool | None = None) -> Labelling:
    """Gathers the verdicts and the labels, with the positive class as SPAM.

    `rescored` says that removed reviews have verdicts of the present detector, so that no sample is
    spent. By default that holds for every detector but the graph.
    """
    flagging, snapshot = plan.flagging, plan.snapshot
    flagged = as_built = stored(plan.column(flagging.are_flagged, "_audited_flagged"))
    if snapshot.is_review_network:  # A team labels by the verdicts that it really gets.
        as_built = stored(plan.column(snapshot.own_verdicts, "_last_flagged"))
    labels, sources = labels_and_sources(
        snapshot,
        plan.targets,
        plan.removed,
        as_built,
        rescored=flagging.has_own_verdicts if rescored is None else rescored,
        guiding_flags=guiding_flags(snapshot),
    )
    if not plan.is_from_ids:
        sources = sources._replace(lost_reviews=count_lost(snapshot))
    if not snapshot.is_review_network:
        labels = scratch.by_blocks(partial(as_two_classes, positive=flagging.positive), labels)
    return Labelling(flagged, labels, sources)


def first_verdicts(plan: Plan) -> tuple[Flags, Flags]:
    """Returns the audited detector's verdict on arrival, and whether there is one.

    A review that a build brought has none under the graph.
    """
    snapshot, verdicts = plan.snapshot, plan.flagging.verdicts
    if verdicts is not None:
        flagged, is_known, places = verdicts.first_flagged, verdicts.first_is_scored, plan.places()
    else:
        arrivals = snapshot.table(ARRIVALS_TABLE, ["review", "first_flagged"])
        if arrivals is None:
            nothing = scratch.zeros(len(plan.targets) + plan.removed.height, np.bool_)
            return nothing, nothing
        arrivals = arrivals.drop_nulls()
        places = scratch.by_blocks(
            partial(places_in, arrivals["review"].to_numpy()), plan.digests()
        )
        # The place of a review that has not arrived is -1, which is the entry that is added here.
        flagged = np.append(arrivals["first_flagged"].to_numpy(), False)
        is_known = np.append(np.ones(arrivals.height, np.bool_), False)
    return scratch.by_blocks(flagged.take, places), scratch.by_blocks(is_known.take, places)


def rival_verdicts(plan: Plan) -> tuple[Flags, Flags]:
    """Returns whether the detector to compare with has scored each, and whether it flags each."""
    if (rival := plan.flagging.rival) is None:
        flagged = stored(plan.column(plan.flagging.reach_threshold, "_graph_flagged"))
        return scratch.full(len(flagged), True, bool), flagged
    places = plan.places()
    is_scored = scratch.by_blocks(rival.is_scored.take, places)
    return is_scored, scratch.by_blocks(rival.flagged.take, places)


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
