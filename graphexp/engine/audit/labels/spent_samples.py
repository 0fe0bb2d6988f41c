"""Finds the samples that cannot judge a new detector, since the spam that they found is gone.

A removed review keeps the old detector's verdict. If it was removed because a sample found it, the
reviews that it stands for are still there, and the new detector has judged those anew.
"""

import numpy as np
import polars as pl

from graphexp.engine.audit.blockwise import stored
from graphexp.engine.audit.labels.label_sources import (
    EARLY,
    SAMPLED,
    History,
    Sources,
    read_history,
)

_STANDARD_ERRORS = 3


def without_spent_samples(
    history: History, reviews: pl.DataFrame, standing: pl.DataFrame, review_count: int
) -> History:
    """Returns the history with the spent labels as not sampled. A console's sample is spent whole.

    Args:
        history: What `read_history` returned.
        reviews: As for `read_history`, and whether each `left_earlier`, under another detector.
        standing: As for `read_history`.
        review_count: The number of all reviews, those without a history included.
    """
    if not _removals_follow_samples(reviews, history.sources, review_count):
        return history
    removed = reviews.filter("left_earlier")
    spent_through = standing.filter("sampled").join(removed, on="review", how="semi")["since"].max()
    from_console = pl.col("reviews") > 0
    drawn_at = pl.when(from_console).then(pl.col("known_through") + 1).otherwise("since")
    is_fresh = drawn_at > spent_through
    standing = standing.with_columns(pl.col("sampled") & is_fresh, pl.col("reviews") * is_fresh)
    fresh = read_history(reviews, standing, has_built_sample=False)
    return fresh._replace(sources=fresh.sources._replace(has_spent_samples=True))


def _removals_follow_samples(reviews: pl.DataFrame, sources: Sources, review_count: int) -> bool:
    has_left, kinds = reviews["left_earlier"].to_numpy(), stored(sources.kinds)
    is_sampled = kinds >= SAMPLED
    if sources.weights is None or not (has_left & is_sampled).any():
        return False
    weights = stored(sources.weights) * is_sampled
    if (weights[is_sampled] == 1).all():
        weights *= review_count / is_sampled.sum()
    # Of each verdict, moderators who pay no heed to the sample remove as many as its weights say.
    verdicts, of_removed = stored(sources.first_flagged)[has_left], weights[has_left]
    expected, variance, counted = (
        np.bincount(verdicts, each)
        for each in (of_removed, of_removed**2, kinds[has_left] != EARLY)
    )
    return bool((expected - counted > _STANDARD_ERRORS * np.sqrt(variance)).any())
