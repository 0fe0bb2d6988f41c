"""What links and decisions do to planted rings, households and hubs."""

import numpy as np
import pytest

import graphexp
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.switching import flagged_ids
from tests.support.decisions import arrived, build, decided, removed, review
from tests.support.live import explanations, ids_of, live_log_odds, log_odds, settle


def ordinary(count=600):
    rng = np.random.default_rng(0)
    return [
        review(f"r{n}", f"u{rng.integers(400)}", f"p{n % 30}", rng.beta(2, 12))
        for n in range(count)
    ]


def ring(accounts=40):
    """The first account uses only the first of its three devices."""
    return [
        review(f"x{n}-{k}", f"x{n}", f"p{(n + 7 * k) % 30}", 0.08, device=f"d{n * (k + 1) % 7 % 3}")
        for n in range(accounts)
        for k in range(3)
    ]


def flagged_share(graph, reviews):
    settle(graph)
    flagged = set(flagged_ids(graph))
    return np.mean([each.review_id in flagged for each in reviews])


@pytest.fixture(scope="module")
def with_ring(tmp_path_factory):
    return build(ordinary() + ring(), tmp_path_factory.mktemp("ring") / "snapshot")


@pytest.mark.parametrize(
    "decision", [decided("x0", "reviewer"), decided("x0-0"), decided("d0", "device")]
)
def test_one_decision_flags_a_ring_until_it_is_withdrawn(with_ring, decision):
    graph, ids = LiveGraph(with_ring), [each.review_id for each in ring()[3:]]
    assert flagged_share(graph, ring()) == 0
    changes = graph.apply([decision]).changes + settle(graph)
    target = decision.decision
    assert {(each.cause, each.cause_kind, each.cause_id) for each in changes} == {
        ("decision", target.kind, target.target_id)
    }
    assert flagged_share(graph, ring()) == 1
    for answer in explanations(graph, ids):
        assert "device" in {node.kind for node in answer.trees[0].nodes}
    graph.apply([decided(target.target_id, target.kind, spam=None)])
    settle(graph)
    before = log_odds(with_ring)
    assert live_log_odds(graph, list(before)) == pytest.approx(before, abs=1e-6)


def test_a_link_stays_incriminated_when_the_banned_accounts_reviews_are_removed(with_ring):
    graph = LiveGraph(with_ring)
    graph.apply([*(removed(f"x0-{k}") for k in range(3)), decided("x0", "reviewer", by="maria")])
    later = review("later", "newcomer", prior=0.05, device="d0")
    graph.apply([arrived(later)])
    assert flagged_share(graph, [later, *ring()[3:]]) == 1
    direct, exposed = (graph.standings.describe("device", name) for name in ("d0", "d1"))
    assert (direct.spam_accounts, direct.exposed_accounts) == (1, 0)
    assert (exposed.spam_accounts, exposed.exposed_accounts > 2) == (0, True)
    for standing in (direct, exposed):
        assert [(each.target_id, each.by) for each in standing.related] == [("x0", "maria")]


def test_a_tree_holds_the_decided_review_and_no_strangers(tmp_path):
    reviews = ordinary()
    for number, each in enumerate(reviews):
        each.links.update(ip="hub", device=f"home{number // 3}")
    own = [review(f"a{n}", "a", f"p{n}", 0.1, ip="hub", device="home0") for n in range(2)]
    decisions = [decided("a0"), decided("home0", "device", spam=False)]
    snapshot = build(reviews + own, tmp_path / "snapshot", decisions=decisions)
    sibling, itself = graphexp.explain(snapshot, ["a1", "a0"])
    assert [node.id for node in sibling.trees[0].nodes] == ["a1", "a", "a0"]
    assert [node.id for node in itself.trees[0].nodes] == ["a0"]
    for answer in graphexp.explain(snapshot, ids_of(snapshot)):
        assert [tree.distance for tree in answer.trees] == sorted(t.distance for t in answer.trees)
        assert "product" not in {node.kind for node in answer.combined.nodes}


def test_sharing_alone_clears_no_ring_and_flags_no_household(tmp_path):
    homes = [
        review(f"h{n}-{k}", f"h{n}", f"p{k}", 0.25, device=f"home{n // 3}")
        for n in range(30)
        for k in range(1 + n % 7)
    ]
    reviews = ordinary() + ring() + homes
    unlinked = [review(r.review_id, r.reviewer_id, r.product_id, r.prior) for r in reviews]
    shared, apart = (
        log_odds(build(reviews, tmp_path / "a")),
        log_odds(build(unlinked, tmp_path / "b")),
    )
    gains = [shared[each.review_id] - apart[each.review_id] for each in ring() + homes]
    assert min(gains) > -1e-9 and max(gains) < 0.1


def test_without_a_decision_even_a_link_full_of_spam_says_little(tmp_path):
    spam = [review(f"s{n}", f"s{n}", f"p{n}", 0.99, device="d") for n in range(8)]
    snapshot = build([*ordinary(), *spam, review("new", "new", device="d")], tmp_path / "snapshot")
    (answer,) = graphexp.explain(snapshot, "new")
    (term,) = (each for each in answer.attribution if each.kind == "device")
    assert 0.005 < term.log_odds < 0.011


def test_a_link_of_one_account_or_of_very_many_says_nothing(tmp_path):
    reviews = ordinary()
    for each in reviews:
        each.links.update(ip="hub", device=each.reviewer_id)
    bans = [decided(f"u{n}", "reviewer") for n in range(15)]
    snapshot = build(reviews, tmp_path / "snapshot", decisions=bans)
    for answer in graphexp.explain(snapshot, ids_of(snapshot)[:100]):
        of_links = [term.log_odds for term in answer.attribution if term.kind in ("ip", "device")]
        assert of_links == pytest.approx([0, 0], abs=1e-9)


def test_a_centred_account_of_typical_reviews_only_counts_them(tmp_path):
    reviews = [review(f"r{n}", f"u{min(n, 20)}", f"p{n % 3}", 0.125) for n in range(30)]
    snapshot = build(reviews[:20], tmp_path / "alone")
    assert snapshot.beliefs()[:, 1] == pytest.approx(0.125)
    snapshot = build(reviews, tmp_path / "with many")
    assert snapshot.priors[snapshot.find("u20", "reviewer"), 1] == pytest.approx(1 / (1 + 7 * 10))


@pytest.mark.parametrize("noise_of_account", [0, 1])
def test_centring_never_ranks_a_teams_own_score_worse(tmp_path, noise_of_account):
    """A score that is the same for all of an account's reviews must not be counted for each."""
    rng = np.random.default_rng(0)
    accounts = (300 * rng.random(3000) ** 2).astype(int)
    is_spam = accounts % 10 == 3
    noise = rng.normal(size=300)[accounts] if noise_of_account else rng.normal(size=3000)
    scores = 1 / (1 + np.exp(3 - 2.5 * is_spam - noise))
    reviews = [review(f"r{n}", f"u{accounts[n]}", f"p{n % 97}", scores[n]) for n in range(3000)]
    snapshot = build(reviews, tmp_path / "snapshot")
    by_score = is_spam[scores >= np.quantile(scores, 0.9)].mean()
    by_graph = is_spam[snapshot.own_verdicts(snapshot.default_targets())].mean()
    assert by_graph > by_score + (-0.02 if noise_of_account else 0.1)
    graph = LiveGraph(snapshot)
    graph.apply([decided("u1", "reviewer"), arrived(review("new", "u1", prior=0.05))])
    assert flagged_share(graph, [review("new", "u1")]) == 1
