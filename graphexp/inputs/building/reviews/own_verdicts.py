"""The verdicts of the detector "own": its flags, or else its scores against a threshold."""

import numpy as np
import polars as pl

from graphexp.common.detectors import OWN
from graphexp.common.formatting import format_threshold
from graphexp.engine.detector.threshold import DEFAULT_TOP, top_threshold
from graphexp.engine.graph.arrays import Flags
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.live.score_tables import NO_SCORES, cells_of
from graphexp.engine.snapshot.layout import (
    FLAGGED_COLUMN,
    OWN_JUDGED_TABLE,
    OWN_THRESHOLD_TABLE,
    SCORE_COLUMN,
    SCORES_TABLE,
)
from graphexp.errors import quoted
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary


def own_verdicts(tables: Tables, summary: Summary) -> Flags | None:
    """Return whether it flags each review, or None if it has said nothing of any.

    The tables get its threshold if they have none yet, and the reviews that it has judged.
    """
    reviews = tables["reviews"]
    later = tables.get(SCORES_TABLE, NO_SCORES).filter(detector=OWN)
    if not (SCORE_COLUMN in reviews or FLAGGED_COLUMN in reviews or later.height):
        return None
    _set_threshold(tables, summary)
    _suggest_a_score(reviews, summary)
    threshold = tables[OWN_THRESHOLD_TABLE].item() if OWN_THRESHOLD_TABLE in tables else None
    verdict = pl.coalesce("flagged", pl.col("score") >= pl.lit(threshold, pl.Float64))

    def verdicts_of(some: pl.DataFrame) -> pl.DataFrame:
        said = cells_of(some)
        if later.height:
            said = said.with_columns(review=id_digests(some["review_id"]))
            said = said.update(later, on="review", include_nulls=True)
        return said.select(verdict)

    verdicts = spilling.by_slices(verdicts_of, reviews).to_series()
    tables.pop(OWN_JUDGED_TABLE, None)
    if verdicts.has_nulls():
        tables[OWN_JUDGED_TABLE] = verdicts.is_not_null().to_frame("is_judged")
    text = (
        "Reviews without a flag or a detector_score, which are unscored and get the graph's "
        "verdict: {}."
    )
    summary.count_rule("unscored_reviews", verdicts.null_count(), text)
    summary.counts["flagged reviews"] = int(verdicts.sum())
    return spilling.as_array(verdicts.fill_null(False), np.bool_)


def _set_threshold(tables: Tables, summary: Summary) -> None:
    """A compaction keeps the build's, so that no verdict changes with it."""
    reviews = tables["reviews"]
    if OWN_THRESHOLD_TABLE in tables or SCORE_COLUMN not in reviews:
        return
    scores = spilling.keep(reviews[SCORE_COLUMN], reviews[SCORE_COLUMN].is_not_null())
    if scores.is_empty():
        return
    threshold = top_threshold(spilling.as_array(scores), DEFAULT_TOP)
    tables[OWN_THRESHOLD_TABLE] = pl.DataFrame({"threshold": [threshold]})
    rule = (
        f"the top {DEFAULT_TOP:.0%} by detector_score count as flagged: those from "
        f"{format_threshold(threshold)} up. An audit can set another threshold."
    )
    if FLAGGED_COLUMN not in reviews:
        summary.note(f"There is no flagged column, so {rule}")
    elif (reviews[FLAGGED_COLUMN].is_null() & reviews[SCORE_COLUMN].is_not_null()).any():
        summary.note(f"Where the flagged column is empty, {rule}")


def _suggest_a_score(reviews: pl.DataFrame, summary: Summary) -> None:
    numeric = reviews.clear().select(pl.selectors.numeric()).columns
    scores = [name for name in numeric if "score" in name.lower()]
    if FLAGGED_COLUMN in reviews and scores and SCORE_COLUMN not in scores:
        summary.note(
            f"If {quoted(scores[0])} is the score behind the flagged column, name it with --column "
            "detector_score=NAME. An audit's AUC and thresholds are then about it."
        )
