"""Every node's prior in a review network: given, else computed from behaviour, else neutral."""

import math

import numpy as np
import polars as pl

from graphexp.engine.model.arrays import Floats
from graphexp.engine.model.features import Behaviour, scale_ratings
from graphexp.engine.model.network import PriorFeatures
from graphexp.engine.model.priors import NEUTRAL_PRIOR, ComputedPriors, compute_priors
from graphexp.engine.model.shape import node_ranges
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.numbering import Numbers
from graphexp.inputs.tables.summary import Summary


def behaviour_of(
    reviews: pl.DataFrame,
    reviewers: Numbers,
    products: Numbers,
    scale: tuple[float, float] | None,
    summary: Summary,
) -> Behaviour:
    """Gather what priors are computed from, and count the missing ratings and times.

    Args:
        reviewers: Each review's reviewer, numbered from 0 among the reviewers.
        products: Each review's product, likewise.
        scale: The lowest and the highest possible rating. If None, the range of the ratings.
    """
    ratings = days = None
    if "rating" in reviews:
        ratings = _scaled_ratings(reviews, scale, summary)
    if "time" in reviews:
        days = reviews["time"].dt.epoch("d").cast(pl.Float64).to_numpy()
    for name in ("rating", "time"):
        if name in reviews:
            text = f"Reviews without a {name}, whose priors come from their other features: {{}}."
            summary.count_rule(f"missing_{name}s", reviews[name].null_count(), text)
    return Behaviour(reviewers, products, ratings, days)


def complete_priors(
    given: dict[str, Floats], behaviour: Behaviour, summary: Summary
) -> tuple[Floats, PriorFeatures | None]:
    """Return the spam prior of every node, and the features behind those that were computed.

    `given` holds the priors of each kind, in node order, with NaN where the tables give none.
    """
    spam = np.concatenate(list(given.values()))
    computed = _compute_for_incomplete_kinds(given, behaviour)
    feature_count = max((len(priors.names) for priors in computed.values()), default=0)
    values, tails = np.full((2, len(spam), feature_count), np.nan, np.float32)
    for kind, nodes in node_ranges({kind: len(given[kind]) for kind in given}).items():
        rows = slice(nodes.start, nodes.stop)
        if kind in computed:
            priors, lacking = computed[kind], np.isnan(given[kind])
            np.copyto(spam[rows], priors.spam, where=lacking)
            np.copyto(values[rows, : len(priors.names)], priors.values, where=lacking[:, None])
            np.copyto(tails[rows, : len(priors.names)], priors.tails, where=lacking[:, None])
            summary.features[kind] = priors.names
            text = f"Priors of {{}} {kind}s computed from: {', '.join(priors.names)}."
            count = (lacking & ~np.isnan(priors.spam)).sum()
            summary.count_rule(f"computed_{kind}_priors", count, text)
        text = f"{kind.capitalize()}s with no prior, rating or date, set to {NEUTRAL_PRIOR}: {{}}."
        summary.count_rule(f"neutral_{kind}_priors", np.isnan(spam[rows]).sum(), text)
    if summary.features.get("review") == ["sole_review"]:
        summary.warnings.append(
            "The reviews have no prior, rating or date, so their priors say only whether a "
            "reviewer wrote once. If the table has such a column, name it with --column."
        )
    features = None
    if computed:
        features = PriorFeatures(names=summary.features, values=values, tails=tails)
    return np.nan_to_num(spam, nan=NEUTRAL_PRIOR), features


def _compute_for_incomplete_kinds(
    given: dict[str, Floats], behaviour: Behaviour
) -> dict[str, ComputedPriors]:
    """Compute the priors of each kind that lacks some and has a feature to compute them from."""
    computed = {}
    for kind, given_priors in given.items():
        if np.isnan(given_priors).any():
            priors = compute_priors(behaviour, kind)
            if priors.names:
                computed[kind] = priors
    return computed


def _scaled_ratings(
    reviews: pl.DataFrame, scale: tuple[float, float] | None, summary: Summary
) -> Floats:
    """Return the ratings on a scale from 0 to 1, with NaN for a missing one."""
    ratings: Floats = reviews["rating"].to_numpy()
    if scale is None:
        low, high = float(np.nanmin(ratings)), float(np.nanmax(ratings))
        summary.note(
            f"Ratings run from {low:g} to {high:g}. If the scale is wider, give --rating-scale."
        )
    else:
        low, high = scale
        if not -math.inf < low < high < math.inf:
            raise InputError(f"--rating-scale is {low:g} {high:g}; give the lowest rating first.")
        outside = np.flatnonzero((ratings < low) | (ratings > high))
        if outside.size:
            row = int(outside[0])
            raise InputError(
                f"The review {quoted(reviews['review_id'][row])} has the rating {ratings[row]:g}, "
                f"outside --rating-scale {low:g} {high:g}. Correct the rating or the scale."
            )
    return scale_ratings(ratings, low, high)
