"""A live graph under a detector file, beside full builds with the same file."""

from dataclasses import asdict, replace

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import FreshReview, NewReview, Removal
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.switching import flagged_ids
from graphexp.inputs.building.folding import compact, pin
from tests.support.detectors import GIVEN_PRIORS, STEADY_FEATURES, detector, labelled_reviews
from tests.support.live import (
    World,
    after_changes,
    archive_events,
    explanations,
    live_log_odds,
    log_odds,
    logged,
    settle,
)

COUNTS = [("reviewer", "review_count"), ("product", "review_count")]
SETTINGS = {
    "thresholds alone": (False, None),
    "learned from behaviour": (True, STEADY_FEATURES),
    "learned from given priors": (False, GIVEN_PRIORS + COUNTS),
    "given priors of accounts stand": (False, GIVEN_PRIORS[:1] + COUNTS),
}


def flagged_in(snapshot):
    reviews = snapshot.default_targets()
    flagged = snapshot.log_beliefs[reviews, 1] >= snapshot.log_cutoffs(reviews)
    return set(snapshot.ids_of(np.flatnonzero(flagged)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("setting", SETTINGS)
def test_beliefs_verdicts_and_compactions_are_those_of_a_rebuild(setting, seed, tmp_path):
    computed, features = SETTINGS[setting]
    content, store = detector(features, seed=seed), tmp_path / "store"
    world = World(seed, reviews=80, products=25, computed=computed)  # No product becomes a hub.
    first = world.build(store, detector=content, store=True)
    graph, events = LiveGraph(first), world.events(200)
    changes = graph.apply(logged(events)).changes + settle(graph)
    rebuilt = world.build(tmp_path / "rebuilt", detector=content)
    expected = log_odds(rebuilt)
    assert live_log_odds(graph, list(expected)) == pytest.approx(expected, abs=1e-6)
    assert after_changes(flagged_in(first), changes) == flagged_in(rebuilt)
    assert set(flagged_ids(graph)) == flagged_in(rebuilt)
    for live, built in zip(
        explanations(graph, list(expected)), graphexp.explain(rebuilt, list(expected)), strict=True
    ):
        assert live.verdict == built.verdict
        added = [[each.added for each in one.learned_prior.features] for one in (live, built)]
        assert added[0] == added[1]
    position = archive_events(store, events)
    for folded in (pin(store, position), compact(store, position)):
        assert folded.info().detector == first.info().detector
        assert log_odds(folded) == pytest.approx(expected, abs=1e-6)


def test_a_verdict_changes_with_the_accounts_group_although_no_belief_moves(tmp_path):
    content = detector(thresholds=((1, 0.6), (2, 0.4)))
    content["potentials"] = {name: [[1, 1], [1, 1]] for name in ("reviewer", "product")}
    table = {"id": ["old"], "user": ["u"], "item": ["p"], "prior": [0.5]}
    graph = LiveGraph(graphexp.build_reviews(table, detector=content, out=tmp_path))
    second = NewReview(review_id="new", reviewer_id="u", product_id="p", prior=0.1)
    changes = graph.apply(logged([second, Removal(review_id="new")])).changes
    assert [(each.review_id, each.flagged, each.cause_id) for each in changes] == [
        ("old", True, "new"),
        ("old", False, "new"),
    ]


def test_the_listed_features_sum_to_the_prior_beside_hubs_too(tmp_path):
    lagging = [("review", "rating_deviation"), ("product", "mean_rating_deviation")]
    world = World(0, reviews=300, products=3, computed=True)
    snapshot = world.build(tmp_path, detector=detector([*STEADY_FEATURES, *lagging]))
    graph = LiveGraph(snapshot)
    graph.apply(logged(world.events(300)))
    fresh = FreshReview(**asdict(replace(world.new_review(), review_id="fresh")))
    for explanation in explanations(graph, [*list(world.reviews)[:-1], fresh]):
        prior = explanation.learned_prior
        assert len(prior.features) == len(STEADY_FEATURES) + len(lagging)
        total = prior.base + sum(feature.added for feature in prior.features)
        assert total == pytest.approx(explanation.attribution[0].log_odds)


def test_own_columns_come_with_events_and_stay_after_a_compaction(tmp_path):
    content = detector([("review", "column:links"), ("review", "column:noise")])
    graph = LiveGraph(
        graphexp.build_reviews(labelled_reviews(100), detector=content, out=tmp_path, store=True)
    )
    given = {"a": {"links": 2.0, "noise": 0.5}, "b": {"links": 1e300, "other": 1}, "c": None}
    ids = {"reviewer_id": "u", "product_id": "p"}
    events = [
        NewReview(review_id=name, **ids, rating=3, time=1.6e9, columns=columns)
        for name, columns in given.items()
    ]
    graph.apply(logged(events))
    compacted = compact(tmp_path, archive_events(tmp_path, events))
    live = [each.learned_prior for each in explanations(graph, list(given))]
    assert live == [each.learned_prior for each in graphexp.explain(compacted, list(given))]
    assert [feature.value for feature in live[0].features] == [2, 0.5]
    assert [feature.HasField("value") for feature in live[1].features] == [True, False]
    assert compacted.table("reviews").filter(pl.col("review_id") == "a")["noise"].item() == 0.5
