"""The verdicts of the user's own detector, from its flags or else from its score."""

import numpy as np
import polars as pl

from graphexp.common.formatting import format_threshold
from graphexp.engine.detector.threshold import DEFAULT_TOP, top_threshold
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags
from graphexp.engine.snapshot.layout import SCORE_COLUMN
from graphexp.errors import quoted
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary


def own_verdicts(reviews: pl.DataFrame, summary: Summary) -> Flags | None:
    """Return each review's verdict, or None if the table has neither flags nor a score."""
    if SCORE_COLUMN in reviews and (unscored := reviews[SCORE_COLUMN].null_count()):
        summary.warnings.append(
            f"Reviews without a detector_score, which rank below all others: {unscored:,}."
        )
    if "_flagged" in reviews:
        text = "Reviews without a verdict in the flagged column, taken as not flagged: {}."
        summary.count_rule("missing_flags", reviews["_flagged"].null_count(), text)
        flagged = spilling.as_array(reviews["_flagged"].fill_null(False), np.bool_)
        _suggest_a_score(reviews, summary)
    elif SCORE_COLUMN in reviews:
        scores = spilling.as_array(
            spilling.by_slices(lambda some: some.fill_null(-np.inf), reviews[SCORE_COLUMN])
        )
        threshold = top_threshold(scores, DEFAULT_TOP)
        summary.note(
            f"There is no flagged column, so the top {DEFAULT_TOP:.0%} by detector_score count as "
            f"flagged: those from {format_threshold(threshold)} up. An audit can set another "
            "threshold."
        )
        flagged = scratch.by_blocks(lambda some: some >= threshold, scores)
    else:
        return None
    summary.counts["flagged reviews"] = int(flagged.sum())
    return flagged


def _suggest_a_score(reviews: pl.DataFrame, summary: Summary) -> None:
    numeric = reviews.clear().select(pl.selectors.numeric()).columns
    scores = [name for name in numeric if "score" in name.lower()]
    if scores and SCORE_COLUMN not in scores:
        summary.note(
            f"If {quoted(scores[0])} is the score behind the flagged column, name it with --column "
            "detector_score=NAME. An audit's AUC and thresholds are then about it."
        )
