"""The figures and their intervals, beside scikit-learn and beside many repeated draws."""

from types import SimpleNamespace

import numpy as np
import pytest

from graphexp.engine.audit.labels.label_sources import Sources
from graphexp.engine.detector.threshold import cut_for_count
from graphexp.engine.inference.network import NO_CLASS
from graphexp.tuning.corpus import Labels
from graphexp.tuning.measuring import Judge
from tests.support.scikit_learn import roc_auc

_NAMES = ("auc", "spam_caught", "genuine_flagged", "established_flagged", "gap")


def labels_of(is_spam, weights):
    classes = np.where(weights > 0, is_spam, NO_CLASS).astype(np.int16)
    sources = Sources.of_tables(weights > 0, np.zeros(len(weights), bool), weights)
    return Labels(classes, sources, weights, draws=weights)


def draw(seed, accounts, labelled_share):
    """Two detectors on accounts whose reviews share their label, and much of their scores."""
    rng = np.random.default_rng(seed)
    sizes = rng.geometric(0.55, accounts)
    reviewers = np.repeat(np.arange(accounts), sizes)
    is_spam, degrees = (rng.random(accounts) < 0.15)[reviewers], sizes[reviewers]

    def noise():
        return rng.normal(size=accounts)[reviewers] + rng.normal(size=len(reviewers))

    shared = noise()
    scores = (
        (is_spam + shared + 2 * (degrees == 1)),
        (1.6 * is_spam + shared + noise() / 2 + (degrees == 1)),
    )
    chances = np.where(scores[0] > 2.5, 1, labelled_share)
    weights = (rng.random(len(reviewers)) < chances) / chances
    corpus = SimpleNamespace(
        labels=labels_of(is_spam, weights),
        accounts=reviewers,
        degrees=degrees,
        setup=SimpleNamespace(group_starts=(1, 2)),
    )
    judge = Judge(corpus, np.ones(len(reviewers), bool))
    before, after = (
        judge.measure(one, one >= cut_for_count(one, len(one) // 10)) for one in scores
    )
    return judge.differences(after, before)


@pytest.fixture(scope="module")
def truth():
    return draw(0, 200_000, 1)


@pytest.mark.parametrize("labelled_share", [1, 0.3])
def test_the_intervals_of_the_paired_differences_cover_the_truth(truth, labelled_share):
    draws = [draw(seed, 2000, labelled_share) for seed in range(1, 121)]
    for name in _NAMES:
        value, estimates = getattr(truth, name).value, [getattr(each, name) for each in draws]
        coverage = np.mean([each.low <= value <= each.high for each in estimates])
        print(f"{name}: covered in {coverage:.1%}")
        assert 0.9 <= coverage <= 0.995


def test_the_weighted_auc_is_that_of_scikit_learn_with_ties_too():
    rng = np.random.default_rng(0)
    is_spam, weights = rng.random(500) < 0.3, rng.choice([0, 1, 4.5], 500)
    scores = (is_spam + rng.normal(size=500)).round(1)
    corpus = SimpleNamespace(
        labels=labels_of(is_spam, weights),
        accounts=np.arange(500),
        degrees=np.ones(500),
        setup=SimpleNamespace(group_starts=(1, 2)),
    )
    measured = Judge(corpus, np.ones(500, bool)).measure(scores, np.zeros(500, bool))
    assert measured.figures.auc == pytest.approx(roc_auc(is_spam, scores, weights))


@pytest.mark.parametrize(("count", "flagged"), [(0, 0), (1, 1), (2, 1), (3, 3), (4, 4), (9, 4)])
def test_a_cut_never_flags_more_than_it_may(count, flagged):
    scores = np.array([-1, -2, -2 + 1e-12, -3])
    assert (scores >= cut_for_count(scores, count)).sum() == flagged
