"""Whatever an explanation says is true of its own numbers, on every kind of detector and graph."""

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import FreshReview, datasets
from graphexp.engine.live.graph import LiveGraph
from graphexp.outputs.explanation import tables
from graphexp.outputs.explanation.disagreement import disagreement_of
from graphexp.outputs.explanation.sentences import Story
from tests.outputs.claims import DETAILS, GISTS, SENTENCES, Facts, sentences_of, shows
from tests.support import live
from tests.support.audited import fraud_graph
from tests.support.detectors import STEADY_FEATURES, detector
from tests.support.graphs import network, random_network

COUNT = 400


def checked(explanation, info):
    """Checks all that is said of one explanation. Returns the patterns of the claims made."""
    story, facts = Story(explanation, info), Facts(explanation, info.classes)
    texts = [story.verdict(), story.reason(), story.omission_warning(story.tree)]
    texts += [*story.notices(), story.feature_note]
    if disagreement := disagreement_of(story):
        texts += [disagreement.text, disagreement.advice]
    for sentence in sentences_of(" ".join(filter(None, texts))):
        facts.check(SENTENCES, sentence)
    check_tables(story, facts)
    return facts.seen


def check_tables(story, facts):
    explanation = facts.explanation
    prior, belief = tables.prior_and_belief(story, facts.target)
    if facts.target.kind == "node" and facts.winner(explanation.belief):
        assert shows(belief.split()[-1], max(explanation.belief))
    if facts.target.kind != "review":
        return
    assert shows(prior, facts.prior.probability) and shows(belief, explanation.belief[1])
    for row, term in zip(tables.lead_rows(story), facts.terms, strict=True):
        assert row.rank != "usual" or term.rank > 0.1 or abs(term.versus_typical) < 0.005
    outcomes = [outcome for _, outcome in explanation.what_if.ListFields()]
    for row, outcome in zip(tables.what_if_rows(story), outcomes, strict=True):
        reaches = outcome.belief >= facts.verdict.threshold
        if outcome.log_odds == pytest.approx(explanation.log_odds, abs=1e-6):
            reaches = facts.reaches
        assert (row.verdict in ("flagged", "reaches threshold")) == reaches
        assert row.crosses_threshold == (reaches != facts.reaches)
        if facts.verdict.from_detector or facts.verdict.min_reviewer_degree:
            assert "flagged" not in row.verdict


def some_ids(snapshot, kind=None, count=COUNT):
    nodes = snapshot.nodes_of(kind)
    chosen = np.random.default_rng(0).permutation(nodes)[:count]
    return snapshot.ids_of(chosen).to_list()


def told_of(snapshot, kind=None, count=COUNT, **options):
    ids, info = some_ids(snapshot, kind, count), snapshot.info()
    return [(each, info) for each in graphexp.explain(snapshot, ids, kind=kind, **options)]


def told_of_fresh(snapshot):
    """By new and known accounts, of new and known products."""
    fresh = [
        FreshReview(reviewer_id=reviewer, product_id=product, prior=prior)
        for reviewer in ("new", *some_ids(snapshot, "reviewer", 3))
        for product in ("new", *some_ids(snapshot, "product", 2))
        for prior in (0.01, 0.2, 0.5, 0.9)
    ]
    return [(each, snapshot.info()) for each in graphexp.explain(snapshot, fresh)]


def told_of_live(folder, **options):
    world = live.World(0, reviews=300, reviewers=200, computed=True)
    graph = LiveGraph(world.build(folder, **options))
    graph.apply(live.logged(world.events(150)))
    live.settle(graph)
    return [(each, graph.snapshot.info()) for each in live.explanations(graph, world.reviews)]


@pytest.fixture(scope="module")
def told(tmp_path_factory, reviews, certain, many_classes, snapshot_of):
    """Explanations, each with its snapshot's description, by the kind of detector or graph."""
    folder = tmp_path_factory.mktemp("sentences")
    rated = datasets.synthetic(reviews=2000, reviewers=700, products=60, seed=3, raw=True).reviews
    rng = np.random.default_rng(0)

    def built(name, table=rated, **options):
        return graphexp.build_reviews(table, out=folder / name, **options)

    computed = built("computed")
    suspicious = built("suspicious", rated.with_columns(prior=rng.beta(3, 2, len(rated))))
    own_verdicts = built("own", rated.with_columns(flagged=pl.Series(rng.random(len(rated)) < 0.3)))
    lone = pl.DataFrame({"user": range(50), "item": range(50), "prior": np.linspace(0.01, 0.2, 50)})
    by_group = detector(thresholds=((1, 0.2), (2, 0.05), (4, 0.01)))
    learned = detector([*STEADY_FEATURES, ("review", "early_time_frame")])
    impossible = snapshot_of(network([[1, 0, 0], [0.2, 0.3, 0.5]], [(0, 1)], [np.eye(3) + 0.1]))
    return {
        "given priors": told_of(reviews) + told_of(certain, threshold=0.5),
        "extreme thresholds": told_of(certain, threshold=0) + told_of(certain, threshold=1),
        "computed priors": told_of(computed) + told_of(computed, count=100, threshold=1e-7),
        "suspicious priors": told_of(suspicious, threshold=0.9),
        "other searches": told_of(reviews, count=100, method="ge-l") + told_of(reviews, size=2),
        "linked nodes": told_of(computed, "reviewer", 100) + told_of(computed, "product"),
        "fresh reviews": told_of_fresh(reviews) + told_of_fresh(computed),
        "fresh among harmless reviews": told_of_fresh(built("harmless", lone)),
        "own verdicts": told_of(own_verdicts),
        "thresholds by group": told_of(built("by group", detector=by_group)),
        "learned priors": told_of(built("learned", detector=learned)),
        "live": told_of_live(folder / "live"),
        "live and learned": told_of_live(folder / "live learned", detector=learned),
        "two classes": told_of(fraud_graph(folder)) + told_of(snapshot_of(random_network(1))),
        "many classes": told_of(many_classes) + told_of(impossible),
    }


def test_every_sentence_is_true_and_every_claim_is_made(told):
    seen = set()
    for explanations in told.values():
        for explanation, info in explanations:
            seen |= checked(explanation, info)
    # A runner-up is ruled out beside an uncertain prior only if messages rule out all the others.
    (unmade,) = {*SENTENCES, *GISTS, *DETAILS} - seen
    assert "rules out" in unmade


def test_every_sentence_is_true_on_yelpchi(yelpchi):
    for explanation, info in told_of(yelpchi, count=1500):
        checked(explanation, info)


def test_a_review_that_is_not_flagged_is_told_why_and_not_why_it_might_have_been(told):
    for name in ("given priors", "thresholds by group"):
        stories = [Story(*each) for each in told[name] if each[0].features.reviewer_degree == 1]
        openings = [story.verdict() for story in stories if story.short_verdict() == "not flagged"]
        assert sum("because its own prior" in opening for opening in openings) > 10
        assert not any("although" in opening or "no history" in opening for opening in openings)


def test_a_new_accounts_default_prior_is_called_neutral_and_has_no_rank(reviews):
    fresh = FreshReview(reviewer_id="new", product_id="new", prior=0.2)
    story = Story(graphexp.explain(reviews, fresh)[0], reviews.info())
    (sentence,) = (each for each in sentences_of(story.reason()) if "0.500" in each)
    assert "neutral" in sentence and "high" not in sentence and "%" not in sentence
    assert "suspicious" not in story.verdict()
    _, account, _, product = tables.lead_rows(story)
    assert account.rank == product.rank == "neutral"
