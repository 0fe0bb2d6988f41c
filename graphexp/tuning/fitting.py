"""Learns an additive prior, by scikit-learn's boosted trees that each split on one feature."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier

from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR, REVIEW_COUNT
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS
from graphexp.engine.detector.learned import LearnedPrior, Term
from graphexp.engine.features.definitions import FEATURES
from graphexp.engine.graph.arrays import Flags, Floats, Ints
from graphexp.engine.graph.shape import REVIEW_KINDS
from graphexp.tuning.corpus import FITTING_SHARE, Corpus
from graphexp.tuning.features import Feature
from graphexp.tuning.steps import edges_of, step_numbers

_FOLDS = 3
_MOST_TREES, _TREES_PER_CHECK = 150, 10
_DECIMALS = 4
_MOST_TIED, _TRACE = 0.01, 0.1
_HALF_LIFE = 0.5  # A label counts half once this share of the reviews is newer.
_LEAST_EFFECT = 0.02  # A term that moves the log-odds less is not worth its place, or its column.
_REVIEW_COUNT = Feature("reviewer", REVIEW_COUNT)
_LEAST_REVIEWS = {name: each.least_reviews for name, each in FEATURES.items() if each.least_reviews}
_EDGES_OF_FEW_REVIEWS = {least - 0.5 for least in _LEAST_REVIEWS.values()}


class Fit(NamedTuple):
    """Each array has the log-odds of each review's prior."""

    prior: LearnedPrior
    on_arrival: Floats
    now: Floats
    cross_fitted: Floats
    """As `now`, but a review that was fitted on has its prior from a fit without its account."""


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


def label_weights(corpus: Corpus) -> Floats:
    """Returns each label's weight in a fit. Spam drifts, so the newer ones count for more."""
    labels = corpus.labels
    weights = labels.weights.copy()
    if corpus.days is not None:
        days = np.nan_to_num(corpus.days, nan=-np.inf)
        newer = 1 - np.searchsorted(np.sort(days), days, "right") / len(days)
        weights *= 0.5 ** (newer / _HALF_LIFE)
    return weights / weights[labels.fitting & labels.labelled].mean()


def fit_prior(corpus: Corpus, features: Sequence[Feature], left_out: Flags) -> Fit:
    """Fits on the accounts that are meant for it. At least one feature must be the review's own."""
    labels = corpus.labels
    is_example = labels.fitting & labels.labelled
    if (
        min((is_example & ~left_out & each).sum() for each in (labels.is_spam, ~labels.is_spam))
        >= MIN_REVIEWS
    ):
        is_example &= ~left_out
    rows = np.flatnonzero(is_example)
    edges, (steps, steps_now) = [], np.empty((2, len(rows), len(features)))
    for column, feature in enumerate(features):
        values = feature.on_arrival(corpus)[rows]
        further = _EDGES_OF_FEW_REVIEWS if feature == _REVIEW_COUNT else ()
        edges.append(tuple(sorted({*edges_of(values), *further})))
        steps[:, column] = step_numbers(values, edges[-1])
        steps_now[:, column] = step_numbers(feature.of_reviews(corpus)[rows], edges[-1])
    examples = _Examples(steps, labels.is_spam[rows], label_weights(corpus)[rows])
    folds = (labels.draws[rows] / FITTING_SHARE * _FOLDS).astype(np.intp)
    trees, of_other_folds = _cross_fit(examples, folds, steps_now)
    model = examples.fit(np.ones(len(rows), np.bool_), trees)

    base = np.average(model.decision_function(steps), weights=examples.weights)
    tables = [_read_steps(model, column, len(each) + 1) for column, each in enumerate(edges)]
    _credit_the_review_count(features, edges, tables, examples)
    breaks_ties = _break_ties(features, tables, examples)
    terms = _terms(features, edges, tables, examples, breaks_ties)
    # A review without a link gets none of that link's terms, so their missing values add nothing.
    base += sum(term.if_missing for term in terms if term.kind not in REVIEW_KINDS)
    terms = [term if term.kind in REVIEW_KINDS else _from_missing(term) for term in terms]
    prior = LearnedPrior(round(float(base), _DECIMALS), tuple(terms))
    on_arrival, now = np.full((2, len(corpus)), prior.base)
    for term in terms:
        feature = Feature(term.kind, term.feature)
        on_arrival += term.steps.scores_of(feature.on_arrival(corpus))
        now += term.steps.scores_of(feature.of_reviews(corpus))
    cross_fitted = now.copy()
    cross_fitted[rows] = of_other_folds
    return Fit(prior, on_arrival, now, cross_fitted)


def _cross_fit(examples: _Examples, folds: Ints, steps_now: Floats) -> tuple[int, Floats]:
    """Returns the number of trees that predicts other accounts best, and their log-odds now."""
    on_arrival, now = np.zeros((2, _MOST_TREES // _TREES_PER_CHECK, len(folds)))
    for fold in np.unique(folds):
        left_out = folds == fold
        model = examples.fit(~left_out, _MOST_TREES)
        stages = model.staged_decision_function(
            np.concatenate([examples.steps[left_out], steps_now[left_out]])
        )
        for check, stage in enumerate(islice(stages, _TREES_PER_CHECK - 1, None, _TREES_PER_CHECK)):
            on_arrival[check, left_out], now[check, left_out] = stage.reshape(2, -1)
    losses = np.logaddexp(0, np.where(examples.is_spam, -on_arrival, on_arrival))
    best = int(np.argmin((losses * examples.weights).sum(axis=1)))
    return (best + 1) * _TREES_PER_CHECK, now[best]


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


def _break_ties(
    features: Sequence[Feature], tables: list[Floats], examples: _Examples
) -> list[int]:
    """No threshold can part equal beliefs. If many are, each feature adds a trace of what it says.

    Returns the features that then do so. Own columns do not, since every event would need them.
    """
    places = np.nan_to_num(examples.steps, nan=-1).astype(np.intp)
    log_odds = np.sum([table[steps] for table, steps in zip(tables, places.T, strict=True)], axis=0)
    highest = log_odds[log_odds >= np.median(log_odds)].round(_DECIMALS)
    if np.unique(highest, return_counts=True)[1].max() <= _MOST_TIED * len(log_odds):
        return []
    columns = [n for n, each in enumerate(features) if not each.name.startswith(COLUMN_PREFIX)]
    usual = np.average(examples.is_spam, weights=examples.weights)
    for column in columns:
        steps = places[:, column] % len(tables[column])
        excess, total = (
            np.bincount(steps, examples.weights * each, len(tables[column]))
            for each in (examples.is_spam - usual, 1)
        )
        tables[column] += _TRACE * excess / (total + MIN_REVIEWS)
    return columns


def _terms(
    features: Sequence[Feature],
    edges: Sequence[tuple[float, ...]],
    tables: list[Floats],
    examples: _Examples,
    always_kept: Collection[int],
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
        if effects[column] >= _LEAST_EFFECT
        or term.feature == GIVEN_PRIOR
        or column in {strongest, *always_kept}
    ]


def _from_missing(term: Term) -> Term:
    added = tuple(round(each - term.if_missing, _DECIMALS) + 0.0 for each in term.added)
    return replace(term, added=added, if_missing=0.0)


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
