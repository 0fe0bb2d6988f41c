"""Drift in the running audit, and each way in which labels can still be coming in."""

import math

import numpy as np
import pytest

from graphexp.common.timeline_words import drift_finding, recent_drifts
from graphexp.engine.audit.running.drift import drift_period, drift_timeline
from graphexp.engine.audit.running.window import RunningAudit
from graphexp.engine.live import journal, score_records
from tests.support.drifting import DAY, HOUR, Stream, Team, alerts
from tests.support.messages import mentions


def timeline(window, detector="graph"):
    return drift_timeline(RunningAudit(window), detector)


def yesterday(window):
    """The last whole day, and the miss rate of the one before."""
    *_, before, last, _today = timeline(window).periods
    return last.on_arrival, before.on_arrival.overall.rate


def fully_labelled(stream):
    stream.label(np.arange(len(stream.times)), stream.times + 1)
    return stream


def test_the_alert_is_quiet_in_a_quiet_week_and_follows_a_planted_change_within_two_days():
    team = Team(5000, 3000)
    assert not team.has_false_alarm(0, days=3)
    assert all(team.notices(seed, change, 2) for seed in (1, 2) for change in (0.15, -0.15))


def test_a_rate_that_stays_moved_stays_in_the_gauge_for_days():
    stream = fully_labelled(Stream(0, 16, 2000, planted=0.25, planted_day=8))
    days = [day for day in range(8, 16) if alerts(stream.window(day + 0.5))]
    assert days[:4] == [9, 10, 11, 12] and 15 not in days


def test_an_old_drift_in_a_long_window_raises_no_alert():
    stream = Stream(0, 40, 300)
    stream.flagged |= stream.day == 10
    assert alerts(stream.window(12, days=60))
    found = timeline(stream.window(30, days=60))
    assert found.drifts and not recent_drifts(found)


def test_a_clear_change_that_is_too_small_to_matter_is_no_drift():
    stream = Stream(0, 28, 4000)
    stream.flagged = stream.rng.random(len(stream.day)) < np.where(stream.day < 14, 0.1, 0.122)
    assert not timeline(stream.window(28, days=28)).drifts


def test_a_change_within_the_usual_swings_is_no_drift():
    stream = Stream(0, 15, 2000)
    draws = stream.rng.random(len(stream.day))
    for swing, is_drift in ((0, True), (0.08, False)):
        usual = 0.2 + swing * (-1) ** stream.day
        stream.flagged = draws < np.where(stream.day == 13, 0.3, usual)
        assert bool(alerts(stream.window(14.5, days=14))) == is_drift


def test_one_products_wave_is_no_drift():
    stream = Stream(0, 8, 1000)
    wave = (stream.day == 6) & (stream.rng.random(len(stream.day)) < 0.15)
    stream.flagged |= wave
    assert alerts(stream.window(7.5))
    stream.products[wave] = 0
    assert not alerts(stream.window(7.5))


def test_a_groups_gap_drifts_although_the_miss_rate_does_not():
    stream = Stream(0, 9, 3000)
    is_late_spam = stream.spam & (stream.day >= 6)
    stream.flagged[is_late_spam & (stream.degrees == 1)] = False
    others = is_late_spam & (stream.degrees > 1)
    stream.flagged[others] = stream.rng.random(others.sum()) < 0.64
    (drift,) = alerts(fully_labelled(stream).window(8.5))
    assert (drift.rate, drift.reviewer_degree, drift.direction) == ("gap", "1", "wider")


def test_flags_that_moderators_have_not_all_labelled_show_no_better_precision():
    """They take spam first, and users report misses days later. Nobody draws a sample."""
    window = Stream(0, 12, 3000).moderate().window(11.5, days=10)
    periods = [period.on_arrival for period in timeline(window).periods]
    assert not any(period.overall.HasField("rate") for period in periods)
    assert periods[2].overall.HasField("precision") and not periods[2].provisional
    assert [period.provisional["precision"] for period in periods[-3:-1]] == ["few_labels"] * 2
    assert not alerts(window)


def test_late_labels_beside_a_finished_sample_hold_nothing_up():
    last, _ = yesterday(Stream(0, 9, 3000).moderate().sample_daily(600).window(8.5))
    assert last.overall.HasField("rate") and not last.provisional


@pytest.mark.parametrize(
    ("order", "hour", "reason"),
    [("flags", 4, "few_labels"), ("easy", 6, "few_labels"), ("easy", 11, "less_spam")],
)
def test_a_sample_that_is_labelled_in_part_is_no_improvement(order, hour, reason):
    stream = Stream(0, 9, 3000)
    stream.sample_daily(1000, (lambda rows: ~stream.flagged[rows]) if order == "flags" else None)
    last, usual = yesterday(window := stream.window(8 + hour / 24))
    assert last.provisional["false_negative"] == reason and "flagged" not in last.provisional
    assert not alerts(window)
    if order == "easy":
        assert last.overall.interval.high < usual - 0.1
    assert not yesterday(stream.window(8.5))[0].provisional


def test_the_last_few_labels_of_a_sample_are_waited_for_if_it_has_few_misses():
    """Nearly all its labels are in, and the fall in misses alone could be chance."""
    stream = Stream(0, 9, 3000).sample_daily(1000)
    is_missed = (stream.spam & ~stream.flagged & (stream.day == 7))[stream.labels["review"]]
    stream.labels = np.delete(stream.labels, np.flatnonzero(is_missed)[::4])
    assert yesterday(stream.window(8.5))[0].provisional["false_negative"] == "less_spam"


def test_a_teams_own_sample_with_the_flags_first_is_provisional():
    stream = Stream(0, 9, 3000)
    drawn = np.flatnonzero(stream.rng.random(len(stream.day)) < 0.3)
    hours = np.where(stream.flagged[drawn], 1, stream.rng.uniform(2, 12, len(drawn)))
    stream.label(drawn, (stream.day[drawn] + 1) * DAY + hours * HOUR, sampled=True)
    for hour in (2, 7):
        assert (
            yesterday(stream.window(8 + hour / 24))[0].provisional["false_negative"] == "few_labels"
        )
    assert not yesterday(stream.window(8.5))[0].provisional


def test_a_sample_that_was_given_up_is_in_no_baseline():
    stream = Stream(0, 12, 3000)
    stream.sample_daily(1000)
    at = stream.labels["position"] / 1000 / DAY
    stream.labels = stream.labels[(at < 5.25) | (at > 5.9)]
    found = timeline(stream.window(11.5, days=11))
    (thin,) = [each for each in found.periods[:-1] if each.on_arrival.provisional]
    assert thin.name == "2024-01-05" and thin.on_arrival.overall.rate < 0.1 and not found.drifts


def test_misses_that_users_report_days_later_are_no_improvement():
    """Every review comes labelled genuine, and moderators correct the flags at once."""
    stream = Stream(0, 20, 2000)
    stream.label(np.arange(len(stream.times)), stream.times, spam=False)
    spam = np.flatnonzero(stream.spam)
    delays = np.where(stream.flagged[spam], 1, stream.rng.uniform(0, 5 * DAY, len(spam)))
    stream.label(spam, stream.times[spam] + delays, source=1)
    for day in (15, 17, 19):
        last, _ = yesterday(window := stream.window(day + 0.5, days=14))
        assert last.overall.rate < 0.3 and last.provisional["false_negative"] == "less_spam"
        assert not alerts(window)


def test_a_day_that_is_not_over_raises_no_alert_until_it_is():
    stream = Stream(0, 10, 1000)
    stream.flagged &= stream.day < 8
    assert (
        timeline(stream.window(8.5)).periods[-1].on_arrival.provisional["flagged"] == "unfinished"
    )
    assert not alerts(stream.window(8.5))
    assert [drift.direction for drift in alerts(stream.window(9.1))] == ["lower"]


def test_a_change_of_detector_is_marked_and_told():
    stream = Stream(0, 9, 1000)
    stream.flagged &= stream.day < 6
    window = stream.window(8.5)
    records = np.frombuffer(window.records.reviews, journal.RECORD).copy()
    records["detector"] = np.where(stream.day[records["review"]] < 6, 0xA, 0xB)
    found = timeline(window._replace(records=window.records._replace(reviews=records.tobytes())))
    assert [each.name for each in found.periods if each.new_detectors] == ["2024-01-07"]
    assert mentions(drift_finding(found, found.drifts, of_graph=True), "2024-01-07", "0000000b")


def test_each_detector_has_its_own_drift():
    stream = Stream(0, 9, 1000)
    scores = np.zeros(len(stream.day), score_records.RECORD)
    scores["review"], scores["score"] = np.arange(len(scores)), np.nan
    scores["flagged"] = stream.flagged & (stream.day < 6)
    window = stream.window(8.5)._replace(scores={"v7": scores.tobytes()})
    assert not timeline(window).drifts
    assert [drift.rate for drift in timeline(window, "v7").drifts] == ["flagged"]
    assert not timeline(window, "unknown").drifts


def test_periods_are_days_unless_a_limit_of_the_window_leaves_too_few():
    window = Stream(0, 2, 10).window(1)
    assert (
        drift_period(window, 7 * DAY, math.inf) == drift_period(window, 90 * DAY, math.inf) == DAY
    )
    assert drift_period(window, 3 * DAY, math.inf) == 6 * HOUR
    assert drift_period(window, 7 * DAY, most_events=window.position) == 3 * HOUR
