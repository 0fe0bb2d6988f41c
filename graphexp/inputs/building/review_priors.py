"""Every node's prior in a review network: given, else computed from behaviour, else neutral."""

import math

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.model.network import PriorFeatures
from graphexp.engine.model.priors import NEUTRAL_PRIOR, Behaviour, Floats, compute_priors
from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.summary import Summary


def behaviour_of(
    reviews: pl.DataFrame,
    reviewers: NDArray[np.int32],
    products: NDArray[np.int32],
    scale: tuple[float, float] | None,
    summary: Summary,
) -> Behaviour:
    ratings = days = None
    if "rating" in reviews:
        ratings = _scaled(reviews, scale, summary)
    if "time" in reviews:
        days = reviews["time"].dt.epoch("d").cast(pl.Float64).to_numpy()
    for name in ("rating", "time"):
        if name in reviews:
            text = f"reviews without a {name}, whose priors rest on their other features: {{}}."
            summary.rule(f"missing_{name}s", reviews[name].null_count(), text.capitalize())
    return Behaviour(reviewers, products, ratings, days)


def complete_priors(
    given: dict[str, Floats], behaviour: Behaviour, summary: Summary
) -> tuple[Floats, PriorFeatures | None]:
    """The spam prior of every node. `given` holds each kind's, NaN where there is none."""
    spam = np.concatenate(list(given.values()))
    computed = {
        kind: priors
        for kind in given
        if np.isnan(given[kind]).any() and (priors := compute_priors(behaviour, kind)).names
    }
    width = max((len(priors.names) for priors in computed.values()), default=0)
    values, tails = np.full((2, len(spam), width), np.nan, np.float32)
    first = 0
    for kind, known in given.items():
        nodes, lacking = slice(first, first + len(known)), np.isnan(known)
        first = nodes.stop
        if kind in computed:
            priors = computed[kind]
            np.copyto(spam[nodes], priors.spam, where=lacking)
            for stored, part in ((values, priors.values), (tails, priors.tails)):
                np.copyto(stored[nodes, : part.shape[1]], part, where=lacking[:, None])
            summary.features[kind] = priors.names
            text = f"Priors of {{}} {kind}s computed from: {', '.join(priors.names)}."
            count = (lacking & ~np.isnan(priors.spam)).sum()
            summary.rule(f"computed_{kind}_priors", count, text)
        text = f"{kind.capitalize()}s with no prior, rating or date, set to {NEUTRAL_PRIOR}: {{}}."
        summary.rule(f"neutral_{kind}_priors", np.isnan(spam[nodes]).sum(), text)
    if summary.features.get("review") == ["sole_review"]:
        summary.warnings.append(
            "The reviews have no prior, rating or date, so their priors say only whether a "
            "reviewer wrote once. If the table has such a column, name it with --column."
        )
    features = PriorFeatures(names=summary.features, values=values, tails=tails) if width else None
    return np.nan_to_num(spam, nan=NEUTRAL_PRIOR), features


def _scaled(reviews: pl.DataFrame, scale: tuple[float, float] | None, summary: Summary) -> Floats:
    ratings: Floats = reviews["rating"].to_numpy()
    if scale is None:
        low, high = float(np.nanmin(ratings)), float(np.nanmax(ratings))
        summary.note(f"Ratings run from {low:g} to {high:g}; --rating-scale names a wider scale.")
    else:
        low, high = scale
        if not -math.inf < low < high < math.inf:
            raise InputError(f"--rating-scale is {low:g} {high:g}; give the lowest rating first.")
        if (outside := np.flatnonzero((ratings < low) | (ratings > high))).size:
            raise InputError(
                f"The review {quoted(reviews['review_id'][int(outside[0])])} has the rating "
                f"{ratings[outside[0]]:g}, outside --rating-scale {low:g} {high:g}. Correct either."
            )
    if low == high:
        return ratings * 0 + 0.5
    # Rounded, so that the middle of any scale is exactly one half.
    return ((ratings / 2 - low / 2) / (high / 2 - low / 2)).round(12)
