"""Every node's prior under a detector that has learned them, and the features behind those."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR
from graphexp.engine.detector.learned import (
    FeatureValues,
    LearnedPrior,
    Term,
    as_singles,
    behaviour_features,
)
from graphexp.engine.detector.priors import NEUTRAL_PRIOR
from graphexp.engine.features.behaviour import Behaviour
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import node_ranges
from graphexp.engine.inference.network import PriorFeatures
from graphexp.engine.snapshot.layout import SCORE_COLUMN
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.scoring.review_priors import given_or_else
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary


def numeric_columns(reviews: pl.DataFrame) -> dict[str, str]:
    """Return the user's own numeric columns: each one's stored name, by its name as a feature."""
    numeric = [name for name, dtype in reviews.schema.items() if dtype.is_numeric()]
    names = {name: name for name in numeric if name != "rating" and not name.startswith("_")}
    if SCORE_COLUMN in reviews:
        names.setdefault(SCORE_COLUMN.removeprefix("_"), SCORE_COLUMN)
    return names


def feature_values(
    reviews: pl.DataFrame, given: Mapping[str, Floats], behaviour: Behaviour
) -> FeatureValues:
    """Return all the features that a prior could be learned from.

    `given` holds the priors of each kind, with NaN where the tables give none.
    """
    values = {kind: behaviour_features(behaviour, kind) for kind in given}
    for kind, priors in given.items():
        if scratch.count_where(np.isnan, priors) < len(priors):
            values[kind][GIVEN_PRIOR] = as_singles(priors)
    for name, stored_name in sorted(numeric_columns(reviews).items()):
        column = spilling.as_array(reviews[stored_name])
        values["review"][COLUMN_PREFIX + name] = as_singles(column)
    return values


def learned_spam_priors(
    prior: LearnedPrior, values: FeatureValues, given: Mapping[str, Floats], behaviour: Behaviour
) -> Floats:
    """Return the spam prior of every node. A given one stands, unless it is a feature."""
    by_kind = []
    for kind, given_priors in given.items():
        priors = scratch.full(len(given_priors), NEUTRAL_PRIOR)
        if kind == "review":
            priors = prior.spam_priors(values, behaviour)
        if not prior.uses(kind, GIVEN_PRIOR):
            priors = scratch.by_blocks(given_or_else, given_priors, priors)
        by_kind.append(priors)
    return scratch.concatenate(by_kind)


def apply_learned_prior(
    prior: LearnedPrior,
    reviews: pl.DataFrame,
    given: Mapping[str, Floats],
    behaviour: Behaviour,
    summary: Summary,
) -> tuple[Floats, PriorFeatures]:
    """Return the spam prior of every node, and what each feature added."""
    values = feature_values(reviews, given, behaviour)
    for term in prior.terms:
        if term.feature not in values[term.kind]:
            raise InputError(
                f"The detector's priors need {_what_is_lacking(term)} Or run `graphexp tune` on "
                "tables like these."
            )
    names = {kind: [term.feature for term in prior.terms_of(kind)] for kind in given}
    ranges = node_ranges({kind: len(priors) for kind, priors in given.items()})
    shape = (sum(map(len, ranges.values())), max(map(len, names.values())))
    stored_values, added = (scratch.full(shape, np.nan, np.float32) for _ in range(2))
    for kind, nodes in ranges.items():
        for column, term in enumerate(prior.terms_of(kind)):
            stored_values[nodes.start : nodes.stop, column] = values[kind][term.feature]
            added[nodes.start : nodes.stop, column] = scratch.by_blocks(
                term.added_by, values[kind][term.feature]
            )
    if not prior.uses("review", GIVEN_PRIOR):
        standing = scratch.indices_where(np.isfinite, given["review"])
        stored_values[standing] = added[standing] = np.nan
        text = "Reviews whose given prior stands in place of the detector's: {}."
        summary.count_rule("standing_priors", len(standing), text)
    summary.features = names
    features = PriorFeatures(names=names, values=stored_values, tails=added)
    return learned_spam_priors(prior, values, given, behaviour), features


def _what_is_lacking(term: Term) -> str:
    if term.feature.startswith(COLUMN_PREFIX):
        name = quoted(term.feature.removeprefix(COLUMN_PREFIX))
        return f"the column {name}, which the reviews lack or which is not numeric. Add it."
    if term.feature == GIVEN_PRIOR:
        return f"given priors of the {term.kind}s, and the tables have none. Add them."
    return (
        f"the feature {term.feature}, for which the reviews lack ratings or times. Add them, or "
        "name their columns with --column."
    )
