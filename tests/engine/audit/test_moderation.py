"""Rates while moderators label what they please and remove spam, in both kinds of audit."""

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import Label, NewReview, Removal
from graphexp.cli.build import build
from graphexp.cli.snapshots import clean
from graphexp.engine.audit.sampling import Drawn
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.switching import flagged_ids
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE
from graphexp.errors import InputError, NotFoundError
from graphexp.inputs.building import folding
from graphexp.inputs.building.history.event_tables import apply_to_tables
from graphexp.tuning.current import Current
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.samples.drawing import draw_from_snapshot
from tests.support.commands import invoke
from tests.support.detectors import labelled_reviews
from tests.support.moderation import Month, Platform, detector, drawn_label, invented_reviews

BUILT, PER_DAY = 500, 3000
REVIEWS = invented_reviews(np.random.default_rng(0), BUILT + 2 * PER_DAY)
SPAM = dict(REVIEWS.select("review_id", "spam").iter_rows())
IDS = {id_digest(review_id): review_id for review_id in SPAM}


class Team(Platform):
    """Its graph starts without labels. Reviews do not move each other's verdicts."""

    def __init__(self, folder, reviews=REVIEWS, built=BUILT):
        super().__init__(
            folder, reviews.head(built).drop("spam"), detector=detector("a", 0.75, 0.5)
        )
        self.rng, self.arrived = np.random.default_rng(1), []

    def receive(self, day):
        """Returns the day's flagged ids, and the others."""
        rows = REVIEWS.slice(BUILT + day * PER_DAY, PER_DAY).drop("spam")
        self.send([NewReview(**row) for row in rows.to_dicts()])
        ids, flagged = rows["review_id"].to_list(), set(flagged_ids(self.graph))
        self.arrived += ids
        return [each for each in ids if each in flagged], [
            each for each in ids if each not in flagged
        ]

    def label(self, ids, **fields):
        self.send([Label(review_id=each, spam=SPAM[each], **fields) for each in ids])

    def sample(self, how, flags, others):
        """Labels 200 flags and 400 others, and returns their ids."""
        if how == "console":
            drawn, digests, draw = self.draw(self.rng)
            ids = [IDS[digest] for digest in digests[:600]]
            self.send([drawn_label(one, SPAM[one], draw, drawn, at) for at, one in enumerate(ids)])
            return ids
        ids = []
        for among, count in ((flags, 200), (others, 400)):
            ids += self.rng.choice(among, count, replace=False).tolist()
            fields = {"weight": len(among) / count} if how == "weights" else {"sampled": True}
            self.label(ids[-count:], **fields)
        return ids

    def both_audits(self):
        """The arrivals' overall group, once the two audits are seen to agree on it."""
        running, queued = self.running().current, self.audit(ids=self.arrived).overall
        assert rates(running) == pytest.approx(rates(queued))
        return queued


def rates(group):
    names = "rate", "false_positive_rate", "precision"
    return [getattr(group, name) if group.HasField(name) else None for name in names]


def true_rates(flags, others):
    caught, missed = (sum(SPAM[each] for each in ids) for ids in (flags, others))
    genuine = len(flags) + len(others) - caught - missed
    return [missed / (missed + caught), (len(flags) - caught) / genuine, caught / len(flags)]


def assert_covers(group, flags, others):
    intervals = group.interval, group.false_positive_interval, group.precision_interval
    for interval, truth in zip(intervals, true_rates(flags, others), strict=True):
        assert interval.low < truth < interval.high < interval.low + 0.25


@pytest.fixture
def team(tmp_path):
    return Team(tmp_path)


def test_removing_the_flagged_spam_changes_no_rate_whatever_follows(tmp_path):
    table = (
        labelled_reviews(4000)
        .drop("time")
        .with_columns(city=pl.format("c{}", pl.int_range(4000) % 3))
    )
    platform = Platform(tmp_path, table)
    before, flagged = platform.audit(by=["city"]), flagged_ids(platform.graph).implode()
    # The other reviews of a prolific account would change their verdicts.
    is_only = pl.len().over("reviewer_id") == 1
    caught = table.filter(pl.col("review_id").is_in(flagged), is_only, label="spam")["review_id"]
    platform.send([Removal(review_id=each) for each in caught])
    after = platform.audit(by=["city"])
    assert (after.removed, after.targets) == (len(caught), len(table) - len(caught))
    assert after.removed > 100 and not after.regressions
    for name in ("overall", "by_reviewer_degree", "by_column", "miss_rate_gap", "auc"):
        figures = []
        for report in (before, after):
            value = getattr(report, name)
            groups = {"overall": [value], "by_column": report.by_column[0].groups}.get(name, value)
            figures.append([value] if isinstance(value, float) else [*map(rates, groups)])
        assert np.array(figures[1], float) == pytest.approx(
            np.array(figures[0], float), abs=0.02, nan_ok=True
        )
    assert after.overall.spam - after.overall.false_negatives >= len(caught)

    def rebuild():
        graphexp.build_reviews(table, out=platform.store)

    for step in (platform.compact, rebuild, lambda: platform.swap(detector("b", 0.5, 0.1, 0.1))):
        step()
        listed = platform.audit(ids=[*caught, table["review_id"][0]])
        assert (listed.removed, listed.overall.spam - listed.overall.false_negatives) >= (
            len(caught),
        ) * 2
        assert platform.audit().overall.targets == len(table)
    with pytest.raises(NotFoundError):
        platform.audit(ids=["never there"])
    kept = graphexp.open_snapshot(platform.store).table(REMOVED_REVIEWS_TABLE)
    assert "review_id" not in kept and kept["reviewer_id"].count() == 0 == kept["city"].null_count()


@pytest.mark.parametrize("keeps_snapshots", [True, False])
def test_a_store_that_kept_no_last_verdicts_recovers_them_or_tells_no_rate(
    tmp_path, monkeypatch, keeps_snapshots
):
    platform = Platform(tmp_path, labelled_reviews(2000).drop("time"))
    before = platform.audit().overall.rate
    platform.send([Removal(review_id=each) for each in flagged_ids(platform.graph)])
    with monkeypatch.context() as older_release:
        older_release.setattr(folding, "continued", without_history)
        platform.compact()
    if not keeps_snapshots:
        invoke(clean, platform.store, "--keep=0", "--hours=0", "--appeal-days=0")
    report = platform.audit()
    assert rates(report.overall)[0] == (
        pytest.approx(before, abs=0.02) if keeps_snapshots else None
    )
    assert ("has lost" in report.label_coverage.note) != keeps_snapshots


def without_history(tables, snapshot, ledger, position):
    return apply_to_tables(tables, ledger.events_between(snapshot.position, position))


def test_a_removed_review_follows_another_threshold_and_a_label_that_comes_later(team):
    flags, others = team.receive(0)
    team.send([Removal(review_id=each) for each in flags])
    team.compact(meanwhile=[Removal(review_id=others[0])])
    team.label(flags + others)
    assert rates(team.both_audits()) == pytest.approx(true_rates(flags, others))
    beliefs = REVIEWS.filter(pl.col("review_id").is_in(team.arrived))["prior"]
    assert team.audit(ids=team.arrived, threshold=0.9).overall.flagged == (beliefs >= 0.9).sum()


def test_tuning_sets_the_current_detector_against_the_removed_spam_too(tmp_path):
    table = labelled_reviews(4000).drop("time")
    platform = Platform(tmp_path, table)
    before = Current(graphexp.open_snapshot(platform.store), top=None)
    platform.send([Removal(review_id=each) for each in flagged_ids(platform.graph)])
    platform.compact()
    after = Current(graphexp.open_snapshot(platform.store), top=None)
    caught = [
        each.flagged[each.corpus(0, (1, 2)).labels.is_spam].mean() for each in (before, after)
    ]
    assert caught[0] > 0.2 and caught[1] == pytest.approx(caught[0], abs=0.01)
    report = graphexp.tune(platform.store, out=tmp_path / "tuned")
    assert report.current.figures.spam_caught > 0.2
    assert set(pl.read_parquet(tmp_path / "tuned/held-out.parquet")["review_id"]) < set(
        table["review_id"]
    )


def test_labelled_flags_and_a_few_reports_tell_the_precision_alone(team):
    flags, others = team.receive(0)
    team.label(flags)
    team.label([each for each in others if SPAM[each]][:5], source="reports")
    assert rates(team.both_audits()) == [None, None, true_rates(flags, others)[2]]
    report = team.audit()
    assert not report.HasField("miss_rate_gap") and "random sample" in report.no_gap_reason
    assert rates(report.overall)[2] == true_rates(flags, others)[2]


def test_flags_that_are_still_waiting_leave_the_precision_of_the_earlier_ones(team):
    (flags, others), (later_flags, _) = team.receive(0), team.receive(1)
    team.label(flags + [each for each in later_flags[1:] if SPAM[each]])
    assert team.both_audits().precision == pytest.approx(true_rates(flags, others)[2], abs=0.01)


def test_where_only_spam_is_marked_nothing_is_told_until_a_flag_says_the_rest_is_genuine(tmp_path):
    table = REVIEWS.with_columns(
        label=pl.when("spam").then(pl.lit("spam")), flagged=pl.col("prior") > 0.7
    )
    table.drop("spam").write_csv(tmp_path / "marked.csv")
    marked = graphexp.run_audit(graphexp.build_reviews(tmp_path / "marked.csv", out=tmp_path / "a"))
    assert rates(marked.overall) == [None] * 3 and "--unlabelled-genuine" in marked.findings[0]
    flags, others = (table.filter(flagged=each)["review_id"] for each in (True, False))
    invoke(
        build, "--reviews", tmp_path / "marked.csv", "--unlabelled-genuine", "--out", tmp_path / "b"
    )
    listed = table.drop_nulls("label").select("review_id", "label")
    graphexp.build_reviews(
        table.drop("spam", "label"), labels=listed, unlabelled_genuine=True, out=tmp_path / "c"
    )
    for name in "bc":
        assert rates(graphexp.run_audit(tmp_path / name).overall) == pytest.approx(
            true_rates(flags, others)
        )
    with pytest.raises(InputError, match="--labels"):
        graphexp.build_reviews(
            table.drop("spam", "label"), unlabelled_genuine=True, out=tmp_path / "d"
        )


@pytest.mark.parametrize("how", ["console", "weights", "sampled"])
def test_a_sample_keeps_its_meaning_whatever_moderators_label_afterwards(team, how):
    flags, others = team.receive(0)
    sampled = team.sample(how, flags, others)
    alone = team.both_audits()
    assert_covers(alone, flags, others)
    # They confirm what the sample found, users report more, and the flags' spam comes first.
    team.label([each for each in [*sampled, *others[::3], *flags] if SPAM[each]])
    assert rates(team.both_audits()) == pytest.approx(rates(alone))
    team.label(flags)
    complete = team.both_audits()
    assert_covers(complete, flags, others)
    assert complete.precision == pytest.approx(true_rates(flags, others)[2])

    team.label(team.receive(1)[0])  # The next day's flags, before its sample.
    team.compact()
    assert rates(team.both_audits())[:2] == pytest.approx(rates(complete)[:2], abs=0.01)
    assert team.audit().label_coverage.covered.count == pytest.approx(PER_DAY, rel=0.03)


@pytest.mark.parametrize("how", ["console", "weights", "sampled"])
@pytest.mark.parametrize("leaves_out_labelled", [True, False])
def test_labels_from_before_a_sample_count_only_as_far_as_it_left_them_out(
    team, how, leaves_out_labelled
):
    flags, others = team.receive(0)
    known = {each for each in flags[::2] + others[::2] if SPAM[each]}
    team.label(sorted(known))
    left_out = known if leaves_out_labelled else set()
    team.sample(how, *([each for each in ids if each not in left_out] for ids in (flags, others)))
    assert_covers(team.both_audits(), flags, others)


def test_a_sample_of_the_snapshot_tells_no_rate_for_a_window_that_it_hardly_reached(tmp_path):
    team, rows = Team(tmp_path, built=len(REVIEWS) - 200), REVIEWS.tail(200).drop("spam")
    team.send([NewReview(**row) for row in rows.to_dicts()])
    flagged = set(flagged_ids(team.graph))
    team.label(sorted(flagged))
    team.compact()
    sample = draw_from_snapshot(team.graph.admission, [], team.graph.position)
    size = sum(stratum.unlabelled for stratum in sample.strata)
    draw = pb.Draw(
        after=-1, through=sample.through, known_through=sample.known_through, reviews=size
    )
    drawn = Drawn(sample.strata, None, [item.stratum for item in sample.items])
    in_window = set(rows["review_id"])
    # By bad luck, the few that it drew from the window are all genuine.
    ids = {at: item.review_id for at, item in enumerate(sample.items[:300])}
    team.send(
        [
            drawn_label(one, SPAM[one] and one not in in_window, draw, drawn, at)
            for at, one in ids.items()
        ]
    )
    truth = true_rates(flagged, SPAM.keys() - flagged)[0]
    assert team.audit().overall.rate == pytest.approx(truth, abs=0.2)
    running = team.running()
    assert not running.first.HasField("rate") or running.first.interval.high > truth
    assert running.first.HasField("precision")


def test_the_running_audits_interval_allows_for_spam_that_clusters_by_product(tmp_path):
    team, rng = Team(tmp_path), np.random.default_rng(0)
    products = rng.integers(30, size=3000)
    hidden = rng.random(3000) < rng.beta(1, 1, 30)[products]
    for number, (product, is_hidden) in enumerate(zip(products, hidden, strict=True)):
        ids = {"review_id": f"n{number}", "reviewer_id": f"n{number}", "product_id": f"n{product}"}
        team.arrived.append(NewReview(**ids, prior=0.1 if is_hidden else 0.9))
    team.send(
        [*team.arrived, *(Label(review_id=each.review_id, spam=True) for each in team.arrived)]
    )
    running, queued = team.running().first.interval, team.audit().overall.interval
    assert running.high - running.low == pytest.approx(queued.high - queued.low, rel=0.1)
    assert running.high - running.low > 0.15  # Independent reviews would give 0.036.


def test_each_source_keeps_its_label_and_the_latest_change_counts(team):
    (review, *_), _ = team.receive(0)

    def after(**fields):
        team.send([Label(review_id=review, **fields)])
        running, queued = team.running(), team.audit()
        assert running.first.spam == queued.overall.spam
        assert running.first.genuine == queued.overall.genuine
        return queued.overall.spam, queued.overall.genuine, queued.label_coverage.disputed

    assert after(spam=True, weight=5) == (1, 0, 0)
    assert after(spam=False, source="moderators") == (0, 1, 1)
    team.compact()
    assert after(spam=True, weight=4) == (0, 1, 1), "a new weight is no new answer"
    assert after(spam=False, source="moderators", withdrawn=True) == (1, 0, 0)
    team.compact()
    assert after(spam=True, sampled=True, withdrawn=True) == (0, 0, 0)


@pytest.mark.parametrize("how", ["events", "build"])
def test_labels_that_were_given_before_can_be_declared_random(team, how):
    flags, others = team.receive(0)
    sample = flags[::2] + others[::5]
    team.label(sample)
    assert rates(team.both_audits())[0] is None
    if how == "events":
        team.label(sample, sampled=True)
    else:
        graphexp.build_reviews(base=team.store, out=team.store, random_labels=True)
    assert_covers(team.audit().overall, flags, others)


@pytest.mark.parametrize("heeds_sample", [True, False])
def test_a_sample_whose_finds_were_removed_cannot_judge_the_next_detector(team, heeds_sample):
    flags, others = team.receive(0)
    sampled = team.sample("console", flags, others)
    team.send(
        [Removal(review_id=each) for each in (sampled if heeds_sample else flags) if SPAM[each]]
    )
    team.swap(detector("b", 0.5, 0.5))
    assert team.both_audits().HasField("rate") != heeds_sample
    assert_covers(team.running().first, flags, others)
    assert ("detector changed" in team.audit().label_coverage.note) == heeds_sample


def test_the_two_audits_agree_throughout_a_month_of_moderation(tmp_path):
    month = Month(0, tmp_path, days=10)
    assert not month.disagreements
    views = {view for view, *_ in month.intervals}
    assert views == {"sample", "queued", "running, now", "running, on arrival", "tune"}
