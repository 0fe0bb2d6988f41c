"""An audit's rates by period, against plain counts, and the drifts that it finds in them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import Label, NewReview, Removal
from graphexp.common.shares import share_of
from graphexp.engine.audit.periods import series
from graphexp.errors import InputError
from graphexp.outputs.audit.periods import drift_rows
from graphexp.outputs.pages.render import audit_page
from graphexp.outputs.terminal.audit import report_text
from tests.support import commands
from tests.support.drifting import DAY, MONDAY, Stream
from tests.support.messages import any_mentions, mentions
from tests.support.moderation import RATES, Platform, detector

START = datetime(2024, 1, 1)
SPAM, FLAGGED = pl.col("spam"), pl.col("flagged")


@pytest.fixture
def audit(tmp_path):
    def run(table, every="week", build={}, **options):  # noqa: B006
        snapshot = graphexp.build_reviews(table, out=tmp_path / "snapshot", **build)
        return graphexp.run_audit(snapshot, every=every, size=2, threads=1, **options)

    return run


def counts_of(group):
    return [(share_of(group, rate).count, share_of(group, rate).total) for rate in RATES]


def plain_counts(rows):
    pairs = [(FLAGGED, pl.lit(True)), (~FLAGGED, SPAM), (FLAGGED, ~SPAM), (SPAM, FLAGGED)]
    return [(len(rows.filter(event & among)), len(rows.filter(among))) for event, among in pairs]


def written_in(rows, period):
    return rows.filter(pl.col("time").dt.epoch("s").is_between(period.start, period.end, "left"))


def drift_findings(report):
    return [finding for finding in report.findings if finding.startswith("Drift")]


def provisional(report, rate="false_negative"):
    return [period.current.provisional.get(rate, "") for period in report.timeline.periods]


@pytest.mark.parametrize(
    ("every", "names"),
    [
        ("day", ["2024-01-03", "2024-01-04"]),
        ("week", ["2024-01-01", "2024-01-08"]),
        ("month", ["2024-01", "2024-02"]),
    ],
)
def test_each_period_has_the_counts_of_the_reviews_written_in_it(audit, every, names, monkeypatch):
    monkeypatch.setattr(series, "_TALLIES_AT_ONCE", 32)
    time = pl.col("time")
    table = Stream(0, 100, 12).table().filter(time > datetime(2024, 1, 3), time.dt.month() != 3)
    table = table.with_columns(pl.when(pl.int_range(pl.len()) % 100 != 50).then(time))
    report = audit(table, every)
    timeline = report.timeline
    assert [period.name for period in timeline.periods[:2]] == names
    assert timeline.without_time == table["time"].null_count() > 0
    assert not all(period.current.overall.targets for period in timeline.periods)
    by_degree = table.with_columns(degree=pl.len().over("reviewer_id"))
    for period in timeline.periods[:: 1 + len(timeline.periods) // 20]:
        rows, group = written_in(by_degree, period), period.current.overall
        assert counts_of(group) == plain_counts(rows)
        for share in (share_of(group, rate) for rate in RATES):
            assert share.HasField("rate") == share.HasField("interval") == bool(share.total)
            assert share.rate == pytest.approx(share.count / max(share.total, 1))
            assert share.interval.low <= share.rate <= share.interval.high
        for group in period.current.by_reviewer_degree:
            of_group = rows.filter(pl.col("degree").is_between(group.min_degree, group.max_degree))
            assert (group.false_negatives, group.spam) == plain_counts(of_group)[1]
    assert sum(each.current.overall.targets for each in timeline.periods) == table["time"].count()


def test_a_week_has_the_gap_of_an_audit_of_that_week(audit):
    table = Stream(1, 21, 400).table()
    week = audit(table).timeline.periods[1].current
    alone = audit(table, None, since="2024-01-08", until="2024-01-15")
    assert week.miss_rate_gap == pytest.approx(alone.miss_rate_gap) and week.miss_rate_gap > 0
    assert week.overall.interval.low == pytest.approx(alone.overall.interval.low, abs=0.01)
    assert not alone.HasField("timeline")


def test_too_many_periods_are_refused_with_the_remedy(audit):
    table = Stream(0, 10, 10).table()
    table[0, "time"] = datetime(2001, 1, 1)
    with pytest.raises(InputError) as refusal:
        audit(table, "day")
    assert mentions(str(refusal.value), "2001-01-01", "1,200", "since", "longer")
    assert len(audit(table, "day", since="2024-01-01").timeline.periods) == 10


def test_an_audit_without_reviews_or_without_their_times_has_no_periods(audit):
    table = Stream(0, 3, 10).table()
    assert not audit(table, since="2025-01-01").timeline.periods
    table[0, "time"] = None
    report = audit(table, ids=["r0"])
    assert not report.timeline.periods and report.timeline.without_time == 1
    assert "without a time" in report_text(report, color=False, width=80)
    assert "without a time" in audit_page(report)


def test_a_week_that_the_detector_has_not_scored_has_only_that_count(audit):
    stream = Stream(0, 21, 20)
    score = pl.when(pl.Series(stream.day < 14)).then(FLAGGED.cast(float))
    table = stream.table().with_columns(detector_score=score).drop("flagged")
    report = audit(table)
    last = report.timeline.periods[-1].current.overall
    assert (last.targets, last.unscored) == (0, (stream.day >= 14).sum())
    assert not last.HasField("flag_rate") and "unscored" in audit_page(report)
    nothing = audit(table, since="2024-01-15")
    assert [period.current.overall.unscored for period in nothing.timeline.periods] == [
        last.unscored
    ]
    assert audit_page(nothing)


def test_a_planted_change_is_found_with_its_time_and_size(audit):
    report = audit(Stream(2, 84, 250, planted=0.2, planted_day=56).table())
    (drift,) = [
        each for each in report.timeline.drifts if each.rate == "false_negative" and each.on_arrival
    ]
    assert report.timeline.periods[drift.after.first].name == "2024-02-26"
    assert drift.after.value - drift.before.value == pytest.approx(0.2, abs=0.05)
    assert drift.direction == "worse" and not drift.gradual
    (finding,) = drift_findings(report)
    assert mentions(finding, "2024-02-26", f"{drift.before.value:.1%}", f"{drift.after.value:.1%}")


def test_a_real_improvement_is_found_in_the_last_weeks(audit):
    report = audit(Stream(3, 85, 250, planted=-0.25, planted_day=70).table())
    assert provisional(report) == [""] * 12 + ["unfinished"]
    assert any_mentions(drift_findings(report), "2024-03-11", "miss rate fell")


def test_quiet_weeks_have_no_drift(audit):
    report = audit(Stream(4, 84, 250).table())
    assert not report.timeline.drifts and any_mentions(report.findings, "No drift", "12 weeks")


def test_a_long_history_gives_a_few_findings_and_a_short_table(audit):
    stream = Stream(5, 1120, 12)
    is_stormy = stream.day // 70 % 2 == 1
    table = stream.table().with_columns(
        flagged=stream.flagged | (is_stormy & (stream.products % 4 == 0))
    )
    report = audit(table)
    assert len(report.timeline.drifts) > 12 and 1 < len(drift_findings(report)) <= 4
    text = report_text(report, color=False, width=80)
    section = text[text.index("By week") : text.index("By reviewer degree")].splitlines()
    assert len(section) < 45 and max(map(len, section)) <= 80
    (last,) = (line for line in section if line.startswith(f"  {report.timeline.periods[-1].name}"))
    assert f"{report.timeline.periods[-1].current.overall.flag_rate:.1%}" in last


def test_a_steady_slope_is_told_as_gradual_and_once(audit):
    stream = Stream(6, 280, 60)
    more = stream.rng.random(len(stream.day)) < 0.3 * stream.day / 280
    report = audit(stream.table().drop("spam").with_columns(flagged=stream.flagged | more))
    (finding,) = drift_findings(report)
    assert "flag rate rose gradually" in finding


@pytest.mark.parametrize("late", [~FLAGGED, FLAGGED, pl.lit(True)], ids=["missed", "caught", "all"])
def test_spam_that_is_not_found_yet_is_no_change(audit, late):
    """Only spam is marked, and less of it in each of the last three weeks."""
    stream = Stream(7, 84, 250)
    is_found = pl.Series(stream.rng.random(len(stream.day)) < (84 - stream.day) / 24)
    table = stream.table().with_columns(spam=pl.when(SPAM & (~late | is_found)).then(True))
    report = audit(table, build={"unlabelled_genuine": True})
    assert report.overall.unlabelled == 0
    assert provisional(report)[-2:] == ["less_spam", "unfinished"] and not any(
        provisional(report)[:8]
    )
    assert provisional(report, "flagged")[-2:] == ["", "unfinished"]
    assert not report.timeline.drifts and any_mentions(report.findings, "2024-03-18", "provisional")


def test_a_period_that_until_cuts_short_is_provisional_and_one_that_it_ends_is_not(audit):
    stream = Stream(8, 42, 100)
    table = stream.table().with_columns(flagged=stream.flagged | (stream.day >= 28))
    cut, whole = (audit(table, until=START + timedelta(days=days)) for days in (30, 35))
    assert provisional(cut, "flagged")[-1] == "unfinished" and not cut.timeline.drifts
    assert not any(provisional(whole, "flagged")) and whole.timeline.drifts


def test_an_audit_of_the_flags_has_only_the_precision(audit):
    report = audit(Stream(9, 42, 100).table(), flagged_only=True)
    groups = [period.current.overall for period in report.timeline.periods]
    assert all(group.HasField("precision") and not group.HasField("rate") for group in groups)
    assert not report.HasField("on_arrival") and "By week" in report_text(
        report, color=False, width=80
    )


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """One week is built and six arrive. The last two get a stricter detector, which misses more."""
    stream = Stream(10, 50, 60)
    table = stream.table().with_columns(prior=np.where(stream.flagged, 0.9, 0.2))
    table = table.with_columns(pl.col("time").dt.replace_time_zone("UTC"))
    built, *weeks = table.drop("flagged").group_by(pl.col("time").dt.week(), maintain_order=True)
    platform = Platform(tmp_path_factory.mktemp("live"), built[1], detector=detector("old", 0.5))
    for (number,), rows in weeks:
        if number == 6:
            platform.swap(detector("strict", 0.999))
        platform.send([NewReview(**row) for row in rows.drop("spam").to_dicts()])
        labels = rows.select("review_id", "spam").to_dicts()
        platform.send([Label(**label) for label in labels])
        platform.send([Removal(review_id=label["review_id"]) for label in labels[::7]])
    return platform, table


def test_only_the_reviews_that_arrived_have_a_verdict_on_arrival(live):
    platform, table = live
    report = platform.audit(every="week")
    built, *later = report.timeline.periods
    assert not built.HasField("on_arrival") and built.current.overall.targets
    for period in later:
        rows = written_in(table, period)
        assert period.on_arrival.overall.targets == period.current.overall.targets == len(rows)
        assert period.on_arrival.overall.spam == rows["spam"].sum()
    assert report.removed and later[0].on_arrival.overall.flagged > later[0].current.overall.flagged
    assert counts_of(report.on_arrival) == counts_of(platform.running().first)
    assert not platform.audit(until=MONDAY + 7 * DAY).HasField("on_arrival")
    one_week = platform.audit(since="2024-01-08", until=datetime(2024, 1, 15, tzinfo=UTC))
    assert counts_of(one_week.on_arrival) == counts_of(later[0].on_arrival.overall)
    assert "Overall, on arrival" in report_text(one_week, color=False, width=80)


def test_a_change_of_detector_is_marked_and_named_in_the_finding(live):
    report = live[0].audit(every="week")
    marked = {
        each.name: each.new_detectors for each in report.timeline.periods if each.new_detectors
    }
    assert marked == {"2024-02-05": ["strict"]}
    assert mentions(drift_findings(report)[0], "on arrival", "miss rate rose", "'strict'")


def test_audits_by_period_are_saved_opened_and_compared(live, tmp_path):
    for every in ("week", "month"):
        report = live[0].audit(every=every, out=tmp_path / every)
    assert graphexp.open_audit(tmp_path / "month").report.timeline == report.timeline
    assert (
        "0 reviews changed"
        in commands.graphexp("compare", tmp_path / "week", tmp_path / "month").stdout
    )


def test_a_drift_is_told_once_and_the_same_way_in_the_finding_and_the_table(audit):
    report = audit(Stream(2, 84, 250, planted=0.4, planted_day=56).table())
    (finding,) = drift_findings(report)
    assert finding.count("2024-02-26") == 1 and mentions(finding, "8 weeks before", "on arrival")
    assert {row[1] for row in drift_rows(report.timeline)} == {"on arrival and now"}
    by_time = [each for each in report.slices if [c.column for c in each.conditions] == ["time"]]
    assert by_time and not any_mentions(report.findings, "here time is")


def test_a_plain_rise_of_the_misses_in_an_unfinished_week_is_told(audit):
    report = audit(Stream(2, 33, 250, planted=0.4, planted_day=28).table())
    so_far = report.timeline.periods[-1].current.overall.rate
    assert provisional(report)[-1] == "unfinished" and not report.timeline.drifts
    assert mentions(report.findings[0], "2024-01-29", f"{so_far:.1%}")
