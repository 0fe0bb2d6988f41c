"""Each term's lead over a typical review, against plain means over all explanations."""

import numpy as np
import polars as pl
import pytest

from graphexp import FreshReview, build_reviews, datasets, explain
from graphexp.common.options import SearchOptions
from graphexp.engine.explain import typical
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from tests.support.live import World, logged


def explain_all(snapshot):
    return explain(snapshot, snapshot.ids_of(np.arange(snapshot.kinds["review"])), size=1, beam=1)


def terms_and_parts(explanation):
    terms = [each for term in explanation.attribution for each in (term, *term.parts)]
    return {term.kind: term for term in terms}


def assert_leads_add_up(explanation):
    leads = sum(term.versus_typical for term in explanation.attribution)
    assert leads == pytest.approx(explanation.log_odds - explanation.typical_log_odds, abs=1e-6)
    reviewer = terms_and_parts(explanation)["reviewer"]
    for field in ("log_odds", "versus_typical"):
        parts = sum(getattr(part, field) for part in reviewer.parts)
        assert parts == pytest.approx(getattr(reviewer, field), abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_leads_medians_and_ranks_are_those_of_all_reviews(tmp_path, seed):
    tables = datasets.synthetic(reviews=500, reviewers=250, products=120, seed=seed, raw=seed == 0)
    lopsided = {"reviewer": [[0.99, 0.01], [0.2, 0.8]], "product": [[0.7, 0.3], [0.1, 0.9]]}
    snapshot = build_reviews(
        tables.reviews, potentials=lopsided if seed == 1 else None, out=tmp_path / "s"
    )
    explanations = explain_all(snapshot)
    log_odds = np.array([explanation.log_odds for explanation in explanations])
    for explanation in explanations:
        assert_leads_add_up(explanation)
        assert explanation.typical_log_odds == pytest.approx(log_odds.mean())
        assert explanation.rank == np.mean(log_odds >= explanation.log_odds - 1e-6)
    for kind in ("prior", "reviewer", "product", "reviewer_prior", "reviewer_history"):
        terms = [terms_and_parts(explanation)[kind] for explanation in explanations]
        values = np.array([term.log_odds for term in terms])
        assert [term.versus_typical for term in terms] == pytest.approx(
            values - values.mean(), abs=1e-9
        )
        for term in terms:
            side = 1 if term.versus_typical >= 0 else -1
            assert term.rank == np.mean(side * values >= side * term.log_odds - 1e-6)
        assert terms[0].median == pytest.approx(np.sort(values)[250])


def test_the_history_is_what_the_accounts_other_reviews_add(reviews):
    for explanation in explain(reviews, [f"r{number}" for number in range(200)]):
        history = terms_and_parts(explanation)["reviewer_history"].log_odds
        without = explanation.what_if.without_other_reviews.log_odds
        assert history == pytest.approx(explanation.log_odds - without, abs=1e-9)
        assert (abs(history) < 1e-9) == (explanation.features.reviewer_degree == 1)


def test_a_sample_ranks_nearly_as_all_reviews_do(reviews, monkeypatch):
    exact = explain_all(reviews)
    monkeypatch.setattr(typical, "_MOST_SAMPLED", 2000)
    monkeypatch.setattr(typical, "_kept", {})
    sampled = explain_all(reviews)
    assert sampled[0].typical_log_odds == exact[0].typical_log_odds
    errors = [abs(one.rank - other.rank) for one, other in zip(exact, sampled, strict=True)]
    assert 0 < max(errors) < 0.03


def test_a_certain_prior_does_not_move_the_typical_review(tmp_path):
    table = pl.DataFrame(
        {"reviewer": list("abc"), "product": list("pqr"), "prior": [1.0, 0.2, 0.5]}
    )
    _, *others = sorted(
        explain_all(build_reviews(table, out=tmp_path / "s")), key=lambda one: -one.log_odds
    )
    assert others[0].typical_log_odds == pytest.approx(np.log(0.25) / 2)
    for explanation in others:
        assert_leads_add_up(explanation)


def test_only_a_review_is_compared_with_a_typical_one(reviews):
    (explanation,) = explain(reviews, ["u1"], kind="reviewer")
    assert not explanation.HasField("typical_log_odds")
    assert not any(term.HasField("versus_typical") for term in explanation.attribution)


@pytest.mark.parametrize("computed", [False, True])
def test_fresh_and_live_reviews_are_compared_with_the_snapshots(tmp_path, computed):
    world = World(0, reviews=100, reviewers=60, computed=computed)
    snapshot = world.build(tmp_path)
    fresh = FreshReview(reviewer_id="newcomer", product_id="new", prior=0.4)
    graph = LiveGraph(snapshot)
    graph.apply(logged(world.events(80)))
    live = LiveExplainer(graph).explain_each([*world.reviews, fresh], SearchOptions())
    for explanation in (*live, *explain(snapshot, [fresh])):
        assert explanation.typical_log_odds == explain_all(snapshot)[0].typical_log_odds
        assert_leads_add_up(explanation)
