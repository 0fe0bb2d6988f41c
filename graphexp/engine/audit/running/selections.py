"""Finds the reviews behind one figure of the running audit."""

from typing import NamedTuple

import polars as pl

from graphexp.common.detectors import GRAPH
from graphexp.engine.audit.grouping.dimensions import by_degree
from graphexp.engine.audit.running.window import FIRST, RunningAudit
from graphexp.engine.audit.targets.outcomes import outcome_named
from graphexp.errors import InputError, quoted

UNSCORED = "unscored"


class Arrivals(NamedTuple):
    """Some of the window's reviews, by one detector's verdicts."""

    outcome: str = "all"
    """One of the `OUTCOMES` among the reviews that it has scored, or `UNSCORED`."""
    degree: str = ""
    """The name of a group of reviewer degrees; empty for all."""
    after: int = 0
    """Only the reviews that arrived after this position."""
    detector: str = GRAPH
    against: str = ""
    """If set, only the reviews to which this detector has given the other verdict."""
    verdict: str = FIRST


def select_arrivals(audit: RunningAudit, wanted: Arrivals) -> pl.DataFrame:
    """Returns each one's digest `review` and its `position`, the latest first."""
    flagged, is_scored = audit.flags(wanted.detector, wanted.verdict)
    if wanted.outcome == UNSCORED:
        is_selected = ~is_scored
    else:
        is_selected = is_scored & outcome_named(wanted.outcome).holds_for(flagged, audit.labels)
    if wanted.against:
        other, other_is_scored = audit.flags(wanted.against, wanted.verdict)
        is_selected &= other_is_scored & (other != flagged)
    if wanted.degree:
        degrees = by_degree("reviewer_degree", audit.degrees(wanted.verdict))
        if wanted.degree not in degrees.names:
            raise InputError(f"No group has the degree {quoted(wanted.degree)}. Check the link.")
        is_selected &= degrees.codes == degrees.names.index(wanted.degree)
    selected = audit.reviews.filter(pl.Series(is_selected), pl.col("position") > wanted.after)
    return selected.select("review", "position").reverse()
