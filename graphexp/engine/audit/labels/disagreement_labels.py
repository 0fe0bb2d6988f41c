"""Lets the labels that were drawn from disagreements tell the spam among flags gained or lost.

Such a label does not name its detectors, since names change hands at a promotion and verdicts
change all the time. It is known to be a random one of so many reviews, its *stratum*. The labels
themselves show whether that stratum is still much the same as the flags in question.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, rows_where, stored
from graphexp.engine.audit.labels.label_sources import (
    EARLY,
    LATE,
    NO_LABEL,
    SAMPLED,
    Sources,
)
from graphexp.engine.inference.network import NO_CLASS

# So much of a stratum must be among the flags in question, and so much of those in the stratum.
_LEAST_OVERLAP = 0.7


class Reach(NamedTuple):
    """The sources of some flags' labels, once the samples of disagreements count for them."""

    sources: Sources
    unreached: float
    """The share of those flags that came to be in dispute only after the draw."""


def reach_of_disagreements(
    flags: Column, labels: NDArray[np.int16], sources: Sources
) -> Reach | None:
    """`flags` marks the flags gained, or those lost. Returns None if no such sample is of use."""
    drawn = sources.disagreements
    if drawn is None or sources.weights is None:
        return None
    targets = rows_where(flags)
    rows, is_labelled = drawn.rows[targets], labels[targets] != NO_CLASS
    reviews = drawn.reviews[rows.clip(min=0)]
    positions = np.where(rows < 0, 0, reviews["position"].to_numpy())
    is_built = (rows < 0) | reviews["built"].to_numpy()
    since = np.where(rows < 0, 0, reviews["since"].cast(float).fill_null(np.inf).to_numpy())
    of_targets = drawn.labels.filter(np.isin(drawn.labels["row"].to_numpy(), drawn.rows[:]))

    kinds, weights = sources.kinds[targets], sources.weights[targets].astype(float)
    periods, unreached = sources.periods[targets].astype(np.int32), np.zeros(len(targets))
    period_count = sources.period_count
    in_order = of_targets.sort(pl.col("drawn_weight"), "source", "stratum", descending=True)
    for stratum in in_order.partition_by("source", "stratum"):
        draw = stratum.row(0, named=True)
        within = (draw["after"] < positions) & (positions <= draw["through"])
        within &= ~is_built | (draw["after"] < 0)
        is_known = is_labelled & (since <= draw["known_through"])
        is_drawn = within & is_labelled & np.isin(rows, stratum["row"].to_numpy())
        open_count, count = np.count_nonzero(within & ~is_known), np.count_nonzero(is_drawn)
        reached = count * draw["drawn_weight"]
        is_alike = count >= _LEAST_OVERLAP * len(stratum) and reached >= _LEAST_OVERLAP * open_count
        # Of several samples, the best labelled counts. Complete labels need none.
        is_better = count > np.count_nonzero(within & (kinds >= SAMPLED))
        if is_alike and is_better and not is_labelled[within].all():
            of_draw = np.select([is_drawn, is_known, is_labelled], [SAMPLED, EARLY, LATE], NO_LABEL)
            kinds[within], weights[within] = of_draw[within], draw["drawn_weight"]
            periods[within] = period_count
            unreached[within] = max(open_count - reached, 0) / np.count_nonzero(within)
            period_count += 1
    if period_count == sources.period_count:
        return None

    def with_those(column: Column, values: NDArray[np.generic]) -> Column:
        changed = stored(column)
        changed[targets] = values
        return changed

    with_draws = sources._replace(
        kinds=with_those(sources.kinds, kinds),
        weights=with_those(sources.weights, weights),
        periods=with_those(sources.periods, periods),
        period_count=period_count,
    )
    return Reach(with_draws, float(unreached[periods >= sources.period_count].mean()))
