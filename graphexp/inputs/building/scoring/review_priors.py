"""Every node's prior in a review network: given, else computed from behaviour, else neutral."""

import math

import numpy as np
import polars as pl

from graphexp.engine.detector.learned import Singles
from graphexp.engine.detector.priors import NEUTRAL_PRIOR, ComputedPriors, compute_priors
from graphexp.engine.features.behaviour import Behaviour, scale_ratings
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import node_ranges
from graphexp.engine.inference.network import PriorFeatures
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.numbering import Numbers
from graphexp.inputs.tables import spilling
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
        days = spilling.as_array(
            spilling.by_slices(lambda some: some.dt.epoch("d"), reviews["time"])
        )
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
    spam = scratch.concatenate(list(given.values()))
    computed = _compute_for_incomplete_kinds(given, behaviour)
    feature_count = max((len(priors.names) for priors in computed.values()), default=0)
    values, tails = (scratch.zeros((len(spam), feature_count), np.float32) for _ in range(2))
    for kind, nodes in node_ranges({kind: len(given[kind]) for kind in given}).items():
        rows = slice(nodes.start, nodes.stop)
        count = _fill_in(spam[rows], values[rows], tails[rows], computed.get(kind))
        if priors := computed.pop(kind, None):
            summary.features[kind] = priors.names
            text = f"Priors of {{}} {kind}s computed from: {', '.join(priors.names)}."
            summary.count_rule(f"computed_{kind}_priors", count, text)
        text = f"{kind.capitalize()}s with no prior, rating or date, set to {NEUTRAL_PRIOR}: {{}}."
        summary.count_rule(
            f"neutral_{kind}_priors", scratch.count_where(np.isnan, spam[rows]), text
        )
    if summary.features.get("review") == ["sole_review"]:
        summary.warnings.append(
            "The reviews have no prior, rating or date, so their priors say only whether a "
            "reviewer wrote once. If the table has such a column, name it with --column."
        )
    features = None
    if feature_count:
        features = PriorFeatures(names=summary.features, values=values, tails=tails)
    for block in scratch.blocks(len(spam)):
        np.nan_to_num(spam[block], copy=False, nan=NEUTRAL_PRIOR)
    return spam, features


def given_or_else(given: Floats, others: Floats) -> Floats:
    return np.where(np.isnan(given), others, given)


def _fill_in(spam: Floats, values: Singles, tails: Singles, computed: ComputedPriors | None) -> int:
    """Put the computed priors where `spam` has none, and return their number.

    `values` and `tails` get the features behind those priors, and NaN everywhere else.
    """
    count = 0
    for rows in scratch.blocks(len(spam)):
        values[rows] = tails[rows] = np.nan
        if computed:
            lacking, columns = np.isnan(spam[rows]), slice(len(computed.names))
            np.copyto(spam[rows], computed.spam[rows], where=lacking)
            np.copyto(values[rows, columns], computed.values[rows], where=lacking[:, None])
            np.copyto(tails[rows, columns], computed.tails[rows], where=lacking[:, None])
            count += int(np.count_nonzero(lacking & ~np.isnan(spam[rows])))
    return count


def _compute_for_incomplete_kinds(
    given: dict[str, Floats], behaviour: Behaviour
) -> dict[str, ComputedPriors]:
    """Compute the priors of each kind that lacks some and has a feature to compute them from."""
    computed = {}
    for kind, given_priors in given.items():
        if scratch.count_where(np.isnan, given_priors):
            priors = compute_priors(behaviour, kind)
            if priors.names:
                computed[kind] = priors
    return computed


def _scaled_ratings(
    reviews: pl.DataFrame, scale: tuple[float, float] | None, summary: Summary
) -> Floats:
    """Return the ratings on a scale from 0 to 1, with NaN for a missing one."""
    ratings = spilling.as_array(reviews["rating"])
    if scale is None:
        low, high = float(np.fmin.reduce(ratings)), float(np.fmax.reduce(ratings))
        summary.note(
            f"Ratings run from {low:g} to {high:g}. If the scale is wider, give --rating-scale."
        )
    else:
        low, high = scale
        if not -math.inf < low < high < math.inf:
            raise InputError(f"--rating-scale is {low:g} {high:g}; give the lowest rating first.")
        outside = scratch.by_blocks(lambda some: (some < low) | (some > high), ratings)
        if outside.any():
            row = int(np.argmax(outside))
            raise InputError(
                f"The review {quoted(reviews['review_id'][row])} has the rating {ratings[row]:g}, "
                f"outside --rating-scale {low:g} {high:g}. Correct the rating or the scale."
            )
    for rows in scratch.blocks(len(ratings)):
        ratings[rows] = scale_ratings(ratings[rows], low, high)
    return ratings
