import math

import numpy as np
import polars as pl
import pytest

from graphexp import build_reviews, explain
from graphexp.common.options import SearchOptions
from graphexp.engine.search import explain_each
from tests.support.graphs import random_network
from tests.support.plain import stored_messages


def logit(p):
    return math.log(p / (1 - p))


def through(log_odds, epsilon):
    p = 1 / (1 + math.exp(-log_odds))
    return logit(p * (1 - epsilon) + (1 - p) * epsilon)


def test_terms_sum_to_the_log_odds_for_every_yelpchi_review(yelpchi):
    ids = yelpchi.ids_of(yelpchi.default_targets()).to_list()
    gaps = [
        abs(sum(term.log_odds for term in e.attribution) - (e.log_belief[1] - e.log_belief[0]))
        for e in explain_each(yelpchi, ids, SearchOptions(size=1, beam=1))
    ]
    assert len(gaps) == 67_395
    assert max(gaps) < 1e-6


def test_many_classes_set_the_top_class_against_the_runner_up(built):
    snapshot, plain, ids = built(random_network(3, classes=4, nodes=14, edges=70))
    messages = stored_messages(snapshot)
    for target, e in enumerate(explain(snapshot, ids)):
        top, rival = np.argsort(-snapshot.log_beliefs[target])[:2]
        assert (e.favoured_class, e.rival_class) == (top, rival)
        incoming = (messages[sender, target] for sender in plain.neighbors[target])
        expected = sorted((math.log(m[top] / m[rival]) for m in incoming), key=abs, reverse=True)
        assert e.attribution[0].kind == "prior"
        assert [t.log_odds for t in e.attribution if t.kind == "node"] == pytest.approx(
            expected[:8]
        )
        assert sum(t.log_odds for t in e.attribution) == pytest.approx(e.log_odds)
        assert sum(t.count for t in e.attribution) == 1 + len(expected)


def test_an_accounts_inputs_make_its_message(reviews):
    for e in explain(reviews, reviews.ids_of(np.arange(0, 6000, 60)).to_list()):
        for term in e.attribution[1:]:
            inside = max(min(sum(part.log_odds for part in term.inputs), 500), -500)
            epsilon = {"reviewer": 1e-5, "product": 0.1}[term.kind]
            assert through(inside, epsilon) == pytest.approx(term.log_odds, abs=1e-6)
            assert term.probability == pytest.approx(1 / (1 + math.exp(-term.log_odds)))
            assert sum(p.count for p in term.inputs) == getattr(e.features, f"{term.kind}_degree")
            assert e.target_id not in [part.id for part in term.inputs if part.kind == "review"]
            in_tree = any(n.id == term.id and n.kind == term.kind for n in e.trees[0].nodes)
            assert getattr(e.features, f"{term.kind}_in_tree") == in_tree


def test_what_if_removes_one_source_of_evidence_at_a_time(tmp_path):
    table = pl.DataFrame(
        {"review_id": ["a", "b"], "reviewer_id": ["u", "u"], "product_id": ["p", "q"]}
    ).with_columns(prior=pl.Series([0.8, 0.01]))
    snapshot = build_reviews(
        table,
        reviewers=pl.DataFrame({"reviewer_id": ["u"], "prior": [0.6]}),
        products=pl.DataFrame({"product_id": ["p", "q"], "prior": [0.3, 0.5]}),
        out=tmp_path / "s",
    )
    (e,) = explain(snapshot, "a", threshold=0.5)
    alone = logit(0.8) + through(logit(0.6), 1e-5) + through(logit(0.3), 0.1)
    history = through(logit(0.6) + through(logit(0.01), 1e-5), 1e-5)
    assert e.what_if.without_other_reviews.log_odds == pytest.approx(alone)
    assert e.what_if.without_product.log_odds == pytest.approx(logit(0.8) + history)
    assert e.what_if.prior_only.belief == pytest.approx(0.8)
    assert (e.verdict.flagged, e.verdict.threshold) == (False, 0.5)
    assert e.what_if.without_other_reviews.flagged
    assert not e.what_if.without_product.flagged
