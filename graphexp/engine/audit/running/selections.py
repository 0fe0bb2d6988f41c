"""Finds the reviews behind one figure of the running audit."""

from typing import NamedTuple

import polars as pl

from graphexp.engine.audit.running.window import WindowJournal, judge, latest_facts
from graphexp.engine.audit.targets.outcomes import outcome_named
from graphexp.errors import InputError, quoted


class Arrivals(NamedTuple):
    """Some of the window's reviews, by their verdicts and degrees on arrival."""

    outcome: str = "all"
    degree: str = ""
    """The name of a group of reviewer degrees; empty for all."""
    after: int = 0
    """Only the reviews that arrived after this position."""


def select_arrivals(window: WindowJournal, wanted: Arrivals) -> pl.DataFrame:
    """Returns each one's digest `review` and its `position`, the latest first."""
    outcome, reviews = outcome_named(wanted.outcome), latest_facts(window.records)
    if reviews.is_empty():
        return reviews
    (labelling, _populations, degrees), _current = judge(reviews, window.records)
    is_selected = outcome.holds_for(labelling.flagged, labelling.labels)
    if wanted.degree:
        if wanted.degree not in degrees.names:
            raise InputError(f"No group has the degree {quoted(wanted.degree)}. Check the link.")
        is_selected &= degrees.codes == degrees.names.index(wanted.degree)
    selected = reviews.filter(pl.Series(is_selected), pl.col("position") > wanted.after)
    return selected.select("review", "position").reverse()
