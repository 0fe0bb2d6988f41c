"""Finds the samples that cannot judge a new detector, since the spam that they found is gone.

A removed review keeps the old detector's verdict. If it was removed because a sample found it, the
reviews that it stands for are still there, and the new detector has judged those anew.
"""

import numpy as np
import polars as pl

from graphexp.engine.audit.blockwise import stored
from graphexp.engine.audit.labels.label_sources import EARLY, SAMPLED, Sources

_STANDARD_ERRORS = 3


def spent_through(
    reviews: pl.DataFrame, standing: pl.DataFrame, sources: Sources, review_count: int
) -> int | None:
    """Returns the position up to which the sampled labels are spent; None if none is.

    Args:
        reviews: As for `read_history`, and whether each `left_earlier`, under another detector.
        standing: As for `read_history`.
        sources: What that returned.
        review_count: The number of all reviews, those without a history included.
    """
    has_left, kinds = reviews["left_earlier"].to_numpy(), stored(sources.kinds)
    is_sampled = kinds >= SAMPLED
    if sources.weights is None or not (has_left & is_sampled).any():
        return None
    weights = stored(sources.weights) * is_sampled
    if (weights[is_sampled] == 1).all():
        weights *= review_count / is_sampled.sum()
    # Of each verdict, moderators who pay no heed to the sample remove as many as its weights say.
    verdicts, of_removed = stored(sources.first_flagged)[has_left], weights[has_left]
    expected, variance, counted = (
        np.bincount(verdicts, each)
        for each in (of_removed, of_removed**2, kinds[has_left] != EARLY)
    )
    if (expected - counted <= _STANDARD_ERRORS * np.sqrt(variance)).all():
        return None
    removed = standing.filter("sampled").join(
        reviews.filter("left_earlier"), on="review", how="semi"
    )
    return int(removed["since"].to_numpy().max())


def without_spent(standing: pl.DataFrame, through: int) -> pl.DataFrame:
    """Returns the labels with the spent ones as not sampled. A console's sample is spent whole."""
    from_console = pl.col("reviews") > 0
    drawn_at = pl.when(from_console).then(pl.col("known_through") + 1).otherwise("since")
    is_fresh = drawn_at > through
    return standing.with_columns(pl.col("sampled") & is_fresh, pl.col("reviews") * is_fresh)
