import math

import numpy as np
import polars as pl
import pytest

from graphexp import build_reviews, explain
from graphexp.common.options import SearchOptions
from graphexp.engine.explainers import explain_each
from tests.support.graphs import random_network
from tests.support.plain import stored_messages


def logit(p):
    return math.log(p / (1 - p))


def through(log_odds, epsilon):
    """Return the log-odds of a message after it has passed through a review potential."""
    p = 1 / (1 + math.exp(-log_odds))
    return logit(p * (1 - epsilon) + (1 - p) * epsilon)


def test_terms_sum_to_the_log_odds_for_every_yelpchi_review(yelpchi):
    ids = yelpchi.ids_of(yelpchi.default_targets()).to_list()
    gaps = []
    for explanation in explain_each(yelpchi, ids, SearchOptions(size=1, beam=1)):
        log_genuine, log_spam = explanation.log_belief
        term_sum = sum(term.log_odds for term in explanation.attribution)
        gaps.append(abs(term_sum - (log_spam - log_genuine)))
    assert len(gaps) == 67_395
    assert max(gaps) < 1e-6


def test_many_classes_set_the_top_class_against_the_runner_up(built):
    snapshot, plain, ids = built(random_network(3, classes=4, nodes=14, edges=70))
    messages = stored_messages(snapshot)
    for target, explanation in enumerate(explain(snapshot, ids)):
        top, rival = np.argsort(-snapshot.log_beliefs[target])[:2]
        assert (explanation.favoured_class, explanation.rival_class) == (top, rival)
        incoming = (messages[sender, target] for sender in plain.neighbors[target])
        expected = [math.log(message[top] / message[rival]) for message in incoming]
        expected.sort(key=abs, reverse=True)
        assert explanation.attribution[0].kind == "prior"
        listed = [term.log_odds for term in explanation.attribution if term.kind == "node"]
        assert listed == pytest.approx(expected[:8])
        assert sum(term.log_odds for term in explanation.attribution) == pytest.approx(
            explanation.log_odds
        )
        assert sum(term.count for term in explanation.attribution) == 1 + len(expected)


def test_the_inputs_of_a_reviewer_or_a_product_make_its_message(reviews):
    for explanation in explain(reviews, reviews.ids_of(np.arange(0, 6000, 60)).to_list()):
        for term in explanation.attribution[1:]:
            inside = max(min(sum(part.log_odds for part in term.inputs), 500), -500)
            epsilon = {"reviewer": 1e-5, "product": 0.1}[term.kind]
            assert through(inside, epsilon) == pytest.approx(term.log_odds, abs=1e-6)
            assert term.probability == pytest.approx(1 / (1 + math.exp(-term.log_odds)))
            degree = getattr(explanation.features, f"{term.kind}_degree")
            assert sum(part.count for part in term.inputs) == degree
            assert explanation.target_id not in [
                part.id for part in term.inputs if part.kind == "review"
            ]
            in_tree = (term.id, term.kind) in [
                (node.id, node.kind) for node in explanation.trees[0].nodes
            ]
            assert getattr(explanation.features, f"{term.kind}_in_tree") == in_tree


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
    (explanation,) = explain(snapshot, "a", threshold=0.5)
    alone = logit(0.8) + through(logit(0.6), 1e-5) + through(logit(0.3), 0.1)
    history = through(logit(0.6) + through(logit(0.01), 1e-5), 1e-5)
    assert explanation.what_if.without_other_reviews.log_odds == pytest.approx(alone)
    assert explanation.what_if.without_product.log_odds == pytest.approx(logit(0.8) + history)
    assert explanation.what_if.prior_only.belief == pytest.approx(0.8)
    assert (explanation.verdict.flagged, explanation.verdict.threshold) == (False, 0.5)
    assert explanation.what_if.without_other_reviews.flagged
    assert not explanation.what_if.without_product.flagged
