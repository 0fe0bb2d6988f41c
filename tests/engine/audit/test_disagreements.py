"""Samples by one detector, or of two detectors' disagreements, labelled from a made-up truth."""

import numpy as np
import pytest

from graphexp.engine.audit.disagreements import difference_of, labels_to_settle
from graphexp.engine.audit.sampling import Found, Stratum, draw_sample, miss_rate
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live import journal
from tests.support.sampling import Rivals, audit_of, drawn_records, found_in_queue, reviews_of

SETTINGS = {
    "the first is better": {},
    "the first flags more": {"shares": (0.2, 0.1)},
    "they are alike": {"skills": (1.2, 1.2)},
    "spam is rare": {"spam_share": 0.01},
    "moderators came first": {"known": 0.5},
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_interval_covers_the_true_difference(setting):
    rivals, rng = Rivals.made_up(size=8000, **SETTINGS[setting]), np.random.default_rng(1)
    covered = {count: [] for count in (30, 100, 300)}
    for _ in range(100):
        drawn = rivals.draw_disagreements(rng)
        for count, runs in covered.items():
            found = difference_of(drawn.strata, found_in_queue(rivals, drawn, count))
            runs.append(found.spam_caught.low <= rivals.spam_caught <= found.spam_caught.high)
    assert min(map(np.mean, covered.values())) >= 0.91


def test_with_every_disagreement_labelled_the_difference_is_exact():
    rivals = Rivals.made_up(size=2000, shares=(0.2, 0.1), known=0.3)
    drawn = rivals.draw_disagreements(np.random.default_rng(0))
    assert (rivals.flagged != rivals.other)[drawn.rows].all()
    found = difference_of(drawn.strata, found_in_queue(rivals, drawn, 1000))
    false_flags = (rivals.flagged & ~rivals.spam).sum() - (rivals.other & ~rivals.spam).sum()
    assert found.spam_caught == pytest.approx([rivals.spam_caught] * 3)
    assert found.false_flags == pytest.approx([false_flags] * 3) and found.signs == (1, 1)


def test_looking_after_every_few_labels_rarely_names_a_winner_between_equals():
    strata = [Stratum(flagged, "all", 10**6, 0, 0) for flagged in (False, True)]
    rng, named = np.random.default_rng(2), []
    for _ in range(60):
        spam = (rng.random((2, 500)) < 0.3).cumsum(axis=1)
        looks = (
            [Found(n, each[n - 1]) for each in spam] for n in (5, 10, 20, 35, 60, 100, 200, 500)
        )
        named.append(any(difference_of(strata, found).is_settled for found in looks))
    assert np.mean(named) <= 0.05


def test_the_forecast_is_the_number_of_labels_that_settles_it():
    strata = [Stratum(flagged, "all", 5000, 0, 0) for flagged in (False, True)]

    def found(labels):
        return [Found(labels // 2, share * (labels // 2)) for share in (0.2, 0.4)]

    needed = 20 + labels_to_settle(strata, found(20))
    assert difference_of(strata, found(needed)).signs == (1, -1)
    assert not difference_of(strata, found(int(0.85 * needed))).is_settled
    assert labels_to_settle(strata, [Found(10, 3)] * 2) is None
    assert difference_of(strata, [Found(0, 0), Found(5, 1)]) is None


def audit(rivals, *labels):
    """The graph is the other detector."""
    records = journal.Journal(reviews_of(rivals.other, rivals.degrees), b"".join(labels))
    return audit_of(records, scores={"v7": rivals.score_records()})


def test_a_sample_by_one_detector_gives_unbiased_rates_for_another():
    rivals, rng = Rivals.made_up(size=3000, unscored=0.2), np.random.default_rng(3)
    labels, rates = np.full(3000, NO_CLASS, np.int16), []
    for _ in range(40):
        drawn = draw_sample(rivals.flagged, rivals.degrees, labels, rng, rivals.is_scored)
        running = audit(rivals, drawn_records(rivals, drawn, 400))
        graph, v7 = (running.judge(name)[0].rates().overall for name in ("graph", "v7"))
        own = miss_rate(drawn.strata, found_in_queue(rivals, drawn, 400))
        assert v7.rate == pytest.approx(own.value)
        rates.append((graph.rate, graph.false_positive_rate, graph.precision, v7.rate))
    spam, other = rivals.spam, rivals.other
    truths = [(~other[spam]).mean(), other[~spam].mean(), spam[other].mean()]
    truths.append((~rivals.flagged[spam & rivals.is_scored]).mean())
    errors = np.std(rates, axis=0) / np.sqrt(len(rates))
    assert (abs(np.mean(rates, axis=0) - truths) < 3 * errors).all()


@pytest.fixture(scope="module")
def rivals():
    return Rivals.made_up(size=6000)


@pytest.fixture(scope="module")
def disagreements(rivals):
    drawn = rivals.draw_disagreements(np.random.default_rng(4))
    found = difference_of(drawn.strata, found_in_queue(rivals, drawn, 200))
    return found, drawn_records(rivals, drawn, 200, source=2, sampled=False)


def test_labels_of_disagreements_tell_the_flags_gained_and_lost_and_no_rate(rivals, disagreements):
    found, labels = disagreements
    running = audit(rivals, labels)
    overall = running.compare(("v7", "graph"), "current").overall
    assert overall.gained_spam.rate == pytest.approx(found.gained_spam.value)
    assert overall.lost_spam.rate == pytest.approx(found.lost_spam.value)
    assert running.compare(("graph", "v7"), "first").overall.lost_spam == overall.gained_spam
    assert [rate.name for rate in overall.rates if rate.direction] == ["flagged"]
    for name in ("graph", "v7"):
        group = running.judge(name)[0].overall()
        assert not any(map(group.HasField, ("rate", "false_positive_rate", "precision")))


def test_they_leave_the_rates_of_a_thinner_sample_of_all_as_they_are(rivals, disagreements):
    found, labels = disagreements
    of_all = drawn_records(rivals, rivals.draw(np.random.default_rng(5)), 150)
    before, after = audit(rivals, of_all), audit(rivals, of_all, labels)
    for name in ("graph", "v7"):
        one, other = (each.judge(name)[0].overall() for each in (before, after))
        assert one.HasField("rate") and (one.rate, one.precision) == (other.rate, other.precision)
    gained = after.compare(("v7", "graph"), "current").overall.gained_spam
    assert gained.rate == pytest.approx(found.gained_spam.value)


def test_once_verdicts_have_moved_the_interval_widens_and_then_the_labels_tell_nothing(
    rivals, disagreements
):
    def gained_spam(further_flags):
        flagged = rivals.flagged.copy()
        flagged[np.flatnonzero(~flagged & ~rivals.other)[:further_flags]] = True
        moved = rivals._replace(flagged=flagged)
        share = audit(moved, disagreements[1]).compare(("v7", "graph"), "first").overall.gained_spam
        return share, rivals.spam[flagged & ~rivals.other].mean()

    (at_draw, _), (later, truth), (much_later, _) = map(gained_spam, (0, 100, 1000))
    assert later.interval.low <= truth < at_draw.rate < at_draw.interval.high < later.interval.high
    assert not much_later.HasField("rate")
