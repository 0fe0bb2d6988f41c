"""Learns an additive prior, by scikit-learn's boosted trees that each split on one feature."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier

from graphexp.common.terms import GIVEN_PRIOR, REVIEW_COUNT
from graphexp.engine.detector.learned import LearnedPrior, Term
from graphexp.engine.detector.priors import learned_priors, prior_of_log_odds
from graphexp.engine.features.definitions import FEATURES
from graphexp.engine.graph.arrays import Flags, Floats, Ints
from graphexp.tuning.corpus import FITTING_SHARE, Corpus
from graphexp.tuning.features import Feature
from graphexp.tuning.steps import edges_of, step_numbers

_FOLDS = 3
_MOST_TREES, _TREES_PER_CHECK = 150, 10
_DECIMALS = 4
_LEAST_EFFECT = 0.02  # A term that moves the log-odds less is not worth its place, or its column.
_REVIEW_COUNT = Feature("reviewer", REVIEW_COUNT)
_LEAST_REVIEWS = {name: each.least_reviews for name, each in FEATURES.items() if each.least_reviews}
_EDGES_OF_FEW_REVIEWS = {least - 0.5 for least in _LEAST_REVIEWS.values()}


class Fit(NamedTuple):
    prior: LearnedPrior
    spam_priors: Floats
    """Every node's."""
    cross_fitted_priors: Floats
    """The same, but a review that was fitted on has its prior from a fit without its account."""


class _Examples(NamedTuple):
    """The labelled reviews of the accounts to fit on."""

    steps: Floats
    """(reviews, features)"""
    is_spam: Flags
    weights: Floats

    def fit(self, rows: Flags, trees: int) -> HistGradientBoostingClassifier:
        model = HistGradientBoostingClassifier(
            max_iter=trees,
            learning_rate=0.2,
            max_leaf_nodes=4,
            l2_regularization=10,
            interaction_cst="no_interactions",
            early_stopping=False,
            random_state=0,
        )
        weights = self.weights[rows] if np.ptp(self.weights) else None  # Without, it is faster.
        steps = self.steps[rows]
        # The library refuses a feature that is missing throughout.
        steps[:, np.isnan(steps).all(axis=0)] = 0
        return model.fit(steps, self.is_spam[rows], sample_weight=weights)


def fit_prior(corpus: Corpus, features: Sequence[Feature]) -> Fit:
    """Fits on the accounts that are meant for it. At least one feature must be the review's own."""
    labels = corpus.labels
    rows = np.flatnonzero(labels.fitting & labels.labelled)
    edges, steps = [], np.empty((len(rows), len(features)))
    for column, feature in enumerate(features):
        values = feature.of_reviews(corpus)[rows]
        further = _EDGES_OF_FEW_REVIEWS if feature == _REVIEW_COUNT else ()
        edges.append(tuple(sorted({*edges_of(values), *further})))
        steps[:, column] = step_numbers(values, edges[-1])
    examples = _Examples(
        steps, labels.is_spam[rows], labels.weights[rows] / labels.weights[rows].mean()
    )
    folds = (labels.draws[rows] / FITTING_SHARE * _FOLDS).astype(np.intp)
    trees, cross_fitted = _cross_fit(examples, folds)
    model = examples.fit(np.ones(len(rows), np.bool_), trees)

    spam_share = np.average(examples.is_spam, weights=examples.weights)
    average_review = math.log(spam_share / (1 - spam_share))
    base = np.average(model.decision_function(steps), weights=examples.weights) - average_review
    tables = [_read_steps(model, column, len(each) + 1) for column, each in enumerate(edges)]
    _credit_the_review_count(features, edges, tables, examples)
    terms = _terms(features, edges, tables, examples)
    prior = LearnedPrior(round(float(base), _DECIMALS), tuple(terms))
    spam_priors, _ = learned_priors(prior, corpus.evidence)
    cross_fitted_priors = spam_priors.copy()
    cross_fitted_priors[rows] = prior_of_log_odds(cross_fitted - average_review)
    return Fit(prior, spam_priors, cross_fitted_priors)


def _cross_fit(examples: _Examples, folds: Ints) -> tuple[int, Floats]:
    """Returns the number of trees that predicts other accounts best, and those predictions."""
    log_odds = np.zeros((_MOST_TREES // _TREES_PER_CHECK, len(folds)))
    for fold in np.unique(folds):
        left_out = folds == fold
        model = examples.fit(~left_out, _MOST_TREES)
        stages = model.staged_decision_function(examples.steps[left_out])
        for check, stage in enumerate(islice(stages, _TREES_PER_CHECK - 1, None, _TREES_PER_CHECK)):
            log_odds[check, left_out] = stage.ravel()
    losses = np.logaddexp(0, np.where(examples.is_spam, -log_odds, log_odds))
    best = int(np.argmin((losses * examples.weights).sum(axis=1)))
    return (best + 1) * _TREES_PER_CHECK, log_odds[best]


def _read_steps(model: HistGradientBoostingClassifier, column: int, step_count: int) -> Floats:
    """Returns the log-odds on each step of one feature, and then if it is missing.

    The model is additive, so the other features only shift all of these alike.
    """
    probes = np.zeros((step_count + 1, model.n_features_in_))
    probes[:, column] = [*range(step_count), np.nan]
    return model.decision_function(probes)


def _credit_the_review_count(
    features: Sequence[Feature],
    edges: Sequence[tuple[float, ...]],
    tables: list[Floats],
    examples: _Examples,
) -> None:
    """An account with few reviews lacks some habits. What that adds moves to the count's term."""
    count_column = features.index(_REVIEW_COUNT)
    for column, (feature, table) in enumerate(zip(features, tables, strict=True)):
        known = ~np.isnan(examples.steps[:, column])
        if feature.kind == "reviewer" and feature.name in _LEAST_REVIEWS and known.any():
            of_known = table[examples.steps[known, column].astype(np.intp)]
            mean = np.average(of_known, weights=examples.weights[known])
            too_few = np.searchsorted(edges[count_column], _LEAST_REVIEWS[feature.name])
            tables[count_column][:too_few] += table[-1] - mean
            table[-1] = mean


def _terms(
    features: Sequence[Feature],
    edges: Sequence[tuple[float, ...]],
    tables: list[Floats],
    examples: _Examples,
) -> list[Term]:
    """Centres each feature's table on the examples, and leaves out those that add little."""
    places = np.nan_to_num(examples.steps, nan=-1).astype(np.intp)
    terms, effects = [], []
    for column, (feature, table) in enumerate(zip(features, tables, strict=True)):
        of_examples = table[places[:, column]]
        mean = np.average(of_examples, weights=examples.weights)
        effects.append(math.sqrt(np.average((of_examples - mean) ** 2, weights=examples.weights)))
        if (places[:, column] >= 0).all():  # Nothing was learned of a missing value.
            table[-1] = mean
        terms.append(_term(feature, edges[column], table - mean))
    # Without its term, a given prior would stand. And a prior needs one term of the review's own.
    of_review = [column for column, feature in enumerate(features) if feature.kind == "review"]
    strongest = max(of_review, key=effects.__getitem__)
    return [
        term
        for column, term in enumerate(terms)
        if effects[column] >= _LEAST_EFFECT or term.feature == GIVEN_PRIOR or column == strongest
    ]


def _term(feature: Feature, edges: tuple[float, ...], table: Floats) -> Term:
    """Steps that add the same become one."""
    *added, if_missing = (table.round(_DECIMALS) + 0.0).tolist()  # Adding 0 turns -0.0 into 0.0.
    changes = [step for step in range(len(edges)) if added[step] != added[step + 1]]
    return Term(
        kind=feature.kind,
        feature=feature.name,
        edges=tuple(edges[step] for step in changes),
        added=(*(added[step] for step in changes), added[-1]),
        if_missing=if_missing,
    )
