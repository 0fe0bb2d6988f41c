"""The labelling queue's sample, labelled from a truth that the simulation knows."""

import numpy as np
import pytest

from graphexp.engine.audit.sampling import MOST_DRAWN, Found, Stratum, draw_sample, miss_rate
from tests.support.sampling import Truth, found_in_queue, running_share

RUNS = 150


def platform(*, size=20_000, flagged_spam=0.4, other_spam=(0.2, 0.1, 0.05, 0.03, 0.02), known=0):
    """As with SpEagle, nearly all flags go to accounts with one review.

    `known` is the share of the flagged reviews that the team has labelled already.
    """
    rng = np.random.default_rng(0)
    groups = rng.choice(5, size, p=[0.35, 0.15, 0.2, 0.1, 0.2])
    flagged = rng.random(size) < np.array([0.28, 0.01, 0.002, 0, 0])[groups]
    spam = rng.random(size) < np.where(flagged, flagged_spam, np.array(other_spam)[groups])
    degrees = np.array([1, 2, 4, 8, 20], np.uint32)[groups]
    # Moderators get to the spam first, so these labels are no random sample.
    is_known = flagged & (rng.random(size) < np.where(spam, known, known**2))
    return Truth(flagged, degrees, spam, is_known)


SETTINGS = {
    "like Yelp": {},
    "all flags labelled": {"known": 1},
    "some flags labelled": {"known": 0.5},
    "a good detector": {"flagged_spam": 0.9, "other_spam": (0.02, 0.01, 0.005, 0.002, 0.002)},
    "spam hides in one group": {"other_spam": (0, 0, 0, 0, 0.15)},
    "few reviews": {"size": 400},
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_interval_covers_the_true_miss_rate_wherever_labelling_stops(setting):
    truth, rng = platform(**SETTINGS[setting]), np.random.default_rng(1)
    covered, widths = {count: [] for count in (30, 100, 300, 1000)}, {}
    for _ in range(RUNS):
        drawn = truth.draw(rng)
        for count in covered:
            if rate := miss_rate(drawn.strata, found_in_queue(truth, drawn, count)):
                covered[count].append(rate.low <= truth.miss_rate <= rate.high)
                widths.setdefault(count, []).append(rate.high - rate.low)
    coverage = {count: round(float(np.mean(runs)), 3) for count, runs in covered.items()}
    print(setting, coverage)
    assert min(coverage.values()) >= 0.92
    mean_widths = [np.mean(widths[count]) for count in covered]
    assert mean_widths == sorted(mean_widths, reverse=True)


@pytest.mark.parametrize("setting", ["like Yelp", "some flags labelled"])
def test_the_samples_labels_give_the_running_audit_the_true_miss_rate(setting):
    truth, rng = platform(size=4000, **SETTINGS[setting]), np.random.default_rng(2)
    shares, unweighted = [], []
    for _ in range(100):
        drawn = truth.draw(rng)
        share = running_share(truth, drawn, 300)
        own = miss_rate(drawn.strata, found_in_queue(truth, drawn, 300))
        assert share.rate == pytest.approx(own.value, abs=1e-9)
        shares.append(share)
        unweighted.append(share.count / share.total)
    assert np.mean([share.rate for share in shares]) == pytest.approx(truth.miss_rate, abs=0.02)
    assert np.mean(unweighted) < truth.miss_rate - 0.2
    assert np.mean([s.interval.low <= truth.miss_rate <= s.interval.high for s in shares]) >= 0.92


def test_a_queue_starts_with_one_review_of_each_stratum_and_gives_the_flags_a_third():
    truth = platform(known=0.3)
    drawn = truth.draw(np.random.default_rng(3))
    filled = [code for code, stratum in enumerate(drawn.strata) if stratum.unlabelled]
    assert sorted(drawn.codes[: len(filled)]) == filled
    assert len(set(drawn.rows)) == MOST_DRAWN and not truth.is_known[drawn.rows].any()
    # Further on, the small strata of flagged reviews run out.
    assert truth.flagged[drawn.rows[:300]].mean() == pytest.approx(1 / 3, abs=0.01)
    assert sum(stratum.unlabelled + stratum.known for stratum in drawn.strata) == len(truth.spam)
    for row, code in zip(drawn.rows, drawn.codes, strict=True):
        assert drawn.strata[code].flagged == truth.flagged[row]


@pytest.mark.parametrize("size", [100, 300, 400, 700])
def test_with_every_review_labelled_the_rate_is_exact(size):
    truth = platform(size=size)
    drawn = truth.draw(np.random.default_rng(4))
    rate = miss_rate(drawn.strata, found_in_queue(truth, drawn, size))
    assert rate == (truth.miss_rate,) * 3


def test_there_is_no_rate_while_a_stratum_has_no_label_and_a_wide_interval_soon_after():
    strata = [Stratum(True, "1", 0, 100, 50), Stratum(False, "1", 950, 0, 0)]
    assert miss_rate(strata, [Found(0, 0)] * 2) is None
    assert miss_rate(strata, [Found(0, 0), Found(10, 0)]) == pytest.approx((0, 0, 0.84), abs=0.01)


def test_there_is_no_rate_before_spam_is_found_and_no_queue_without_reviews():
    assert miss_rate([Stratum(False, "1", 100, 0, 0)], [Found(10, 0)]) is None
    nothing = np.zeros(0, np.bool_), np.zeros(0, np.uint32), np.zeros(0, np.int16)
    assert len(draw_sample(*nothing, np.random.default_rng(0)).rows) == 0
