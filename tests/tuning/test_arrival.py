"""What `tune` makes of arrivals, decisions and links. The rings in these reviews are planted."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from graphexp import Decision, NewReview, Removal, build_reviews, explain, run_audit, tune
from graphexp.engine.live.graph import LiveGraph
from graphexp.inputs.building.folding import snapshot_of_now
from graphexp.tuning.current import Current
from graphexp.tuning.features import usable_features
from graphexp.tuning.modelling import fit_model
from tests.support.live import archive_events, explanations, logged

COUNT, PAST_COUNT = 10_000, 7000
LINKS = {"device": "device"}


def steady_stream():
    """Accounts come and go at one pace. Spammers give more top ratings, and share more devices."""
    rng = np.random.default_rng(0)
    accounts = np.arange(COUNT) // 2 + rng.integers(300, size=COUNT)
    is_spammer = rng.random(COUNT) < 0.15
    shares_device = rng.random(COUNT) < np.where(is_spammer, 0.4, 0.05)
    devices = np.where(shares_device, -1 - np.arange(COUNT) // 40, np.arange(COUNT))
    is_spam = is_spammer[accounts]
    ratings = np.where(rng.random(COUNT) < 0.5 * is_spam, 5, rng.integers(1, 6, COUNT))
    numbers = {"review_id": range(COUNT), "reviewer_id": accounts, "device": devices[accounts]}
    return (
        pl.DataFrame(numbers | {"product_id": rng.integers(40, size=COUNT)})
        .select(pl.format("n{}", pl.col(name)).alias(name) for name in (*numbers, "product_id"))
        .with_columns(
            rating=ratings,
            time=pl.from_epoch(1_600_000_000 + 3000 * pl.int_range(COUNT)),
            label=is_spam,
        )
    )


TABLE = steady_stream()
PAST, REST = TABLE[:PAST_COUNT], TABLE[PAST_COUNT:]


def decisions_on(reviews, after):
    return reviews.select("review_id", spam="label", time=pl.col("time") + after)


def events_of(reviews):
    """Every third review is decided as soon as it has come."""
    for number, row in enumerate(reviews.iter_rows(named=True)):
        is_spam, device = row.pop("label"), row.pop("device")
        yield NewReview(**row, links={"device": device})
        if number % 3 == 0:
            yield Decision(target_id=row["review_id"], spam=is_spam, time=row["time"])


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder, decisions = tmp_path_factory.mktemp("tuned"), decisions_on(PAST[::3], timedelta(0))
    snapshot = build_reviews(PAST, links=LINKS, decisions=decisions, out=folder / "plain")
    report = tune(snapshot, out=folder, top=0.15)
    built = build_reviews(base=snapshot, detector=folder / "most-caught.json", out=folder / "built")
    return report, folder, built


def test_on_arrival_it_flags_the_share_and_its_belief_is_the_chance_of_spam(tuned):
    info = tuned[2].info().detector
    assert (info.share, info.calibrated) == (0.15, True)
    outcomes = LiveGraph(tuned[2]).apply(logged(events_of(REST))).outcomes
    assert outcomes["flagged"].mean() == pytest.approx(0.15, abs=0.03)
    beliefs, is_spam = np.exp(outcomes["log_belief"]), REST["label"].to_numpy()
    for rows in (outcomes["flagged"], ~outcomes["flagged"]):
        assert beliefs[rows].mean() == pytest.approx(is_spam[rows].mean(), abs=0.07)
    assert is_spam[outcomes["flagged"]].mean() > 0.5


def test_an_audit_gives_its_figures_and_its_terms_sum_to_the_prior(tuned):
    report, folder, built = tuned
    audit = run_audit(built, ids=pl.read_parquet(folder / "held-out.parquet")["review_id"])
    choice = report.choices["most-caught"]
    assert audit.overall.flagged == choice.figures.flags
    assert 1 - audit.overall.rate == pytest.approx(choice.figures.spam_caught)
    assert choice.cleared == [share.rate for share in audit.fragility.cleared]
    terms = json.loads((folder / "most-caught.json").read_text())["prior"]["terms"]
    assert "device" in [term["kind"] for term in terms]
    for answer in explain(built, PAST["review_id"][1:60:3]):
        prior = answer.learned_prior
        total = prior.base + sum(feature.added for feature in prior.features)
        assert total == pytest.approx(answer.attribution[0].log_odds)
        assert "hindsight" not in answer.reason


def test_later_and_own_decisions_are_no_catch_and_a_ban_still_counts(tmp_path):
    def fitted(name, **options):
        current = Current(build_reviews(PAST[:3000], out=tmp_path / name, **options), None)
        corpus = current.corpus(0, (1, 2))
        return current, fit_model(corpus, usable_features(corpus, (), ())[0])

    current, model = fitted("undecided")
    decided, decided_model = fitted("late", decisions=decisions_on(PAST[:3000], timedelta(999)))
    assert decided.scores == pytest.approx(current.scores)
    assert decided_model.log_beliefs == pytest.approx(model.log_beliefs)
    graph = LiveGraph(current.corpus(0, (1, 2)).build(model.detector, tmp_path / "built"))
    account = PAST[:3000].filter(pl.len().over("reviewer_id") == 4)[0, "reviewer_id"]
    ids = PAST[:3000].filter(reviewer_id=account)["review_id"].to_list()
    before = explanations(graph, ids)
    graph.apply(logged([Decision(target_id=account, kind="reviewer")]))
    for earlier, later in zip(before, explanations(graph, ids), strict=True):
        assert later.belief[1] > max(0.5, earlier.belief[1] + 0.3)


def test_the_decisions_on_removed_reviews_still_count(tmp_path):
    def fair_beliefs(store, *removals):
        build_reviews(PAST[:300], links=LINKS, out=store, store=True)
        archive_events(store, [*events_of(PAST[300:900]), *removals])
        current = Current(snapshot_of_now(store), None)
        return np.sort(current.scores)

    gone = PAST[300:900:3].filter("label")["review_id"]
    with_removals = fair_beliefs(tmp_path / "a", *(Removal(review_id=each) for each in gone))
    kept = fair_beliefs(tmp_path / "b")
    assert (kept > np.log(0.5)).sum() > 10
    assert np.exp(with_removals) == pytest.approx(np.exp(kept), abs=0.05)
