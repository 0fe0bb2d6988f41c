"""Fits a detector to the reviews as they were on arrival, but for its thresholds.

A review's log-odds are its learned prior's, plus what decisions had made of its account and of its
links by then. Through the graph it hears nothing else, since the prior holds that already.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphexp.common.terms import GIVEN_PRIOR
from graphexp.engine.detector.detector import Detector, epsilon_potential, switch_potential
from graphexp.engine.detector.learned import LearnedPrior, Term
from graphexp.engine.detector.threshold import DEFAULT_TOP, Thresholds, log_odds, log_probabilities
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.engine.snapshot.layout import DECISIONS_TABLE
from graphexp.tuning.corpus import Corpus
from graphexp.tuning.features import SOLE_REVIEW, Feature
from graphexp.tuning.fitting import fit_prior, label_weights

# What an account that is decided as spam adds to its reviews' log-odds, before labels say more.
_USUAL_LIFT, _DOUBT_OF_LIFT = 4.0, 1.0
_LIFTS = np.arange(5, 201) / 10
# Whatever the labels say, a ban must take all but the most harmless reviews into the top tenth.
_HARMLESS_SHARE = 0.01
_LEAST_INCRIMINATING_MESSAGE = 1.0
_PASSING_NOTHING = epsilon_potential(0.5)


class Model(NamedTuple):
    """Each array has a log-probability of spam per review. None of them knows a later decision."""

    detector: Detector
    log_beliefs: Floats
    """As an audit of the snapshot has them."""
    cross_fitted: Floats
    """The same, with priors that have not seen the labels of the review's own account."""
    on_arrival: Floats


def fit_model(corpus: Corpus, features: Sequence[Feature]) -> Model:
    by_account, by_link = _incriminated(corpus, features)
    fit = fit_prior(corpus, features, left_out=by_account | by_link)
    lift = _fit_lift(corpus, fit.on_arrival, by_account & ~by_link)
    harmless, top = np.quantile(fit.now, [_HARMLESS_SHARE, 1 - DEFAULT_TOP])
    detector = _detector(corpus, fit.prior, max(lift, round(float(top - harmless), 1)))
    log_beliefs = corpus.log_beliefs(detector)
    messages = log_odds(log_beliefs) - fit.now
    cross_fitted, on_arrival = (
        log_probabilities(of_prior + messages) for of_prior in (fit.cross_fitted, fit.on_arrival)
    )
    return Model(detector, log_beliefs, cross_fitted, on_arrival)


def _detector(corpus: Corpus, prior: LearnedPrior, lift: float) -> Detector:
    """The further links keep the current detector's potentials."""
    potentials = {"reviewer": switch_potential(lift), "product": _PASSING_NOTHING}
    return Detector(
        name="candidate",
        potentials=corpus.setup.potentials | potentials,
        prior=prior,
        thresholds=Thresholds.single(0.5),  # A candidate sets its own.
        resting_priors={"reviewer": 0.0},
        is_calibrated=True,
    )


def _incriminated(corpus: Corpus, features: Sequence[Feature]) -> tuple[Flags, Flags]:
    """Returns whether earlier decisions incriminate each review's account, and any of its links."""
    nobody = np.zeros(len(corpus), np.bool_)
    if DECISIONS_TABLE not in corpus.tables:
        return nobody, nobody
    # Under a prior of even odds, a review's log-odds are the sum of its messages.
    given = [feature for feature in features if feature.name == GIVEN_PRIOR]
    terms = tuple(Term(*feature, (), (0.0,), 0.0) for feature in (SOLE_REVIEW, *given))
    probe = _detector(corpus, LearnedPrior(0.0, terms), _USUAL_LIFT)
    of_all = log_odds(corpus.log_beliefs(probe))
    of_account = of_all
    if probe.further_links:
        potentials = probe.potentials | dict.fromkeys(probe.further_links, _PASSING_NOTHING)
        of_account = log_odds(corpus.log_beliefs(replace(probe, potentials=potentials)))
    least = _LEAST_INCRIMINATING_MESSAGE
    return of_account > least, of_all - of_account > least


def _fit_lift(corpus: Corpus, prior_log_odds: Floats, incriminated: Flags) -> float:
    """Returns the likeliest, given the labels of these reviews."""
    rows = incriminated & corpus.labels.fitting & corpus.labels.labelled
    signs, weights = np.where(corpus.labels.is_spam[rows], -1, 1), label_weights(corpus)[rows]
    losses = [weights @ np.logaddexp(0, signs * (prior_log_odds[rows] + lift)) for lift in _LIFTS]
    return float(_LIFTS[np.argmin(losses + ((_LIFTS - _USUAL_LIFT) / _DOUBT_OF_LIFT) ** 2 / 2)])
