"""What explanations say of decisions and links: in their fields, in the terminal and on a page."""

import math
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import FreshReview
from graphexp.common.options import SearchOptions
from graphexp.engine.detector.detector import SPEAGLE
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from graphexp.outputs.pages.render import explanation_page
from graphexp.outputs.terminal.explanation import explanation_text
from tests.outputs.views import HOSTILE, SPELLED_OUT, collisions, flat, texts, two_decimals, value
from tests.support.commands import graphexp as run
from tests.support.decisions import arrived, build, decided, removed, review
from tests.support.live import explanations, settle
from tests.support.messages import mentions

TUESDAY = datetime(2027, 1, 5, 12, tzinfo=UTC).timestamp()
BY_MARIA = {"time": TUESDAY, "by": "maria", "reason": "bought reviews"}
MARIAS = "decided as spam on 5 January 2027 by maria (bought reviews)"
BAN = decided("x0", "reviewer", **BY_MARIA)


def reviews():
    """A planted ring of six shares a phone, and all but x0 an address too. Two share a tablet."""
    rng = np.random.default_rng(0)
    ordinary = [
        review(f"r{n}", f"u{rng.integers(200)}", f"p{n % 20}", rng.beta(2, 12)) for n in range(300)
    ]
    on_phone = [review(f"x{n}-0", f"x{n}", f"p{n}", 0.08, device="phone") for n in range(6)]
    at_address = [review(f"x{n}-1", f"x{n}", f"p{n + 6}", 0.08, ip="ip1") for n in range(1, 6)]
    household = [review(f"h{n}", f"home{n}", "p1", 0.05, device="tablet") for n in range(2)]
    return ordinary + on_phone + at_address + household


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    return build(reviews(), tmp_path_factory.mktemp("ring") / "snapshot")


def after(snapshot, *events):
    graph = LiveGraph(snapshot)
    graph.apply(events)
    settle(graph)
    return graph


def explained(graph, target, **options):
    return explanations(graph, [target], **options)[0]


def of_kind(graph, kind, node_id):
    return next(LiveExplainer(graph).explain_each([node_id], SearchOptions(), kind=kind))


def in_terminal(explanation, snapshot):
    return explanation_text(explanation, snapshot.info(), color=False, width=160)


@pytest.mark.parametrize(
    ("events", "target", "cause"),
    [
        ([BAN], "x0-0", f"its account was {MARIAS}"),
        ([BAN], "x3-0", f"its device is shared by 6 accounts, one of which (x0) was {MARIAS}"),
        (
            [BAN],
            "x3-1",
            f"all of which also use an incriminated link, where account x0 was {MARIAS}",
        ),
        ([decided("x0-0", **BY_MARIA)], "x0-0", f"because it was {MARIAS}"),
        ([decided("x0-0", **BY_MARIA)], "x3-0", f"wrote a review (x0-0) that was {MARIAS}"),
        ([decided("phone", "device", **BY_MARIA)], "x3-0", f"its device was {MARIAS}"),
        ([decided("x1", "reviewer", time=1e9), BAN], "x3-0", f"recently, account x0 was {MARIAS}"),
    ],
)
def test_the_reason_names_the_decision_and_never_the_links_value(snapshot, events, target, cause):
    reason = explained(after(snapshot, *events), target).reason
    assert reason.startswith(f"Review {target} is flagged, ") and reason.endswith(f"{cause}.")
    assert "phone" not in reason and "ip1" not in reason


def test_a_decided_review_is_the_cause_before_and_after_its_removal(tmp_path):
    pairs = [review(f"r{n}", f"u{n // 2}", f"p{n % 5}", 0.1 + n / 400) for n in range(60)]
    snapshot = build(pairs, tmp_path / "snapshot", SPEAGLE)
    spam = decided("r0", **BY_MARIA)
    present = explained(after(snapshot, spam), "r1")
    assert present.reason.endswith(f"another review by its account (r0) was {MARIAS}.")
    gone = explained(after(snapshot, spam, removed("r0")), "r1")
    assert gone.reason.endswith(f"another review by its account, since removed, was {MARIAS}.")
    assert f"┄ a review, since removed, was {MARIAS}" in in_terminal(gone, snapshot)
    assert in_terminal(present, snapshot).count(MARIAS) == 2, "in the reason, and on its own node"


def test_a_decision_settles_a_verdict_under_any_threshold_and_any_own_verdict(tmp_path):
    table = pl.DataFrame({"review_id": ["a", "b"], "user": ["u", "v"], "item": "p", "prior": 0.5})
    decisions = pl.DataFrame({"review_id": ["a"], "spam": [False]})
    for name, given in (("plain", table), ("own", table.with_columns(flagged=True))):
        snapshot = graphexp.build_reviews(given, decisions=decisions, out=tmp_path / name)
        cleared, other = graphexp.explain(snapshot, ["a", "b"], threshold=0)
        assert cleared.verdict.decided and not cleared.verdict.flagged
        assert mentions(cleared.reason, "not flagged", "decided as genuine")
        assert other.verdict.flagged and not other.verdict.decided
        assert "What if" not in in_terminal(cleared, snapshot)


def test_the_standings_are_those_of_all_nodes_in_the_trees_and_terms(snapshot):
    graph = after(snapshot, BAN, *(decided(f"r{n}", spam=n % 2 == 0) for n in range(0, 300, 7)))
    for answer in explanations(graph, [each.review_id for each in reviews()[::5]]):
        terms = [part for term in answer.attribution for part in (term, *term.inputs)]
        nodes = [node for tree in (*answer.trees, *answer.by_size) for node in tree.nodes]
        named = {(each.kind, each.id) for each in (*terms, *nodes)}
        expected = {name: graph.standings.describe(*name) for name in named}
        assert sorted((each.kind, each.id) for each in answer.standings) == sorted(
            name for name, standing in expected.items() if standing
        )
        assert all(each == expected[each.kind, each.id] for each in answer.standings)


def test_the_features_count_a_links_accounts_and_the_what_if_leaves_it_out(snapshot):
    graph = after(snapshot, BAN, decided("x1", "reviewer"), decided("x2", "reviewer", spam=False))
    answer = explained(graph, "x3-0")
    (link,) = answer.features.links
    assert (link.kind, link.id, link.in_tree, link.degree) == ("device", "phone", True, 6)
    assert (link.accounts, link.spam_accounts, link.genuine_accounts) == (6, 2, 1)
    assert answer.log_odds - answer.what_if.without_links.log_odds == pytest.approx(5)
    assert not explained(graph, "x3-0", size=1).features.links[0].in_tree
    assert not explained(graph, "r0").what_if.HasField("without_links")


def test_answers_follow_a_withdrawal_and_keep_nothing_of_a_fresh_review(snapshot):
    graph = after(snapshot, BAN)
    explainer = LiveExplainer(graph)
    fresh = FreshReview(reviewer_id="new", product_id="p0", prior=0.05, links={"device": "phone"})
    for target, accounts in (("x3-0", 6), (fresh, 7), ("x3-0", 6)):
        (answer,) = explainer.explain_each([target], SearchOptions())
        assert f"shared by {accounts} accounts" in answer.reason
    graph.apply([decided("x0", "reviewer", spam=None), arrived(review("z", "z", device="phone"))])
    (answer,) = explainer.explain_each(["x3-0"], SearchOptions())
    assert "decided" not in answer.reason and answer.features.links[0].accounts == 7


def test_a_tree_in_the_terminal_leads_from_the_review_to_the_banned_account(snapshot):
    text = in_terminal(explained(after(snapshot, BAN), "x3-0"), snapshot)
    tree = text.partition("Best tree")[2]
    steps = ("review x3-0", "device phone (6 reviews, 6 accounts)", f"┄ account x0 was {MARIAS}")
    assert sorted(steps, key=tree.index) == list(steps)
    assert "device phone incriminated 6 6 1 0 yes" in flat(text)
    assert "without its device" in text


def test_a_clean_link_is_no_reason_and_is_not_called_genuine(snapshot):
    graph = after(snapshot, BAN, arrived(review("own", "u1", device="laptop")))
    for target in ("h0", "own"):
        answer = explained(graph, target)
        assert (
            "device" not in in_terminal(answer, snapshot).partition("Beside")[0].partition("\n")[2]
        )
        assert "because its device" not in answer.reason
    text = flat(in_terminal(of_kind(graph, "device", "laptop"), snapshot))
    assert mentions(text, "not incriminated", "one account", "nothing") and "certain" not in text


def test_a_centred_accounts_prior_is_put_down_to_its_number_of_reviews(snapshot):
    more = [arrived(review(f"m{n}", "many", f"p{n % 20}", 0.14)) for n in range(40)]
    reason = explained(after(snapshot, *more), "m0").reason
    assert mentions(reason, "not flagged", "account", "40 reviews")


def test_many_decided_reviews_leave_the_typical_review_and_the_ranks_finite(tmp_path):
    decisions = [decided(f"r{n}", spam=n % 3 == 0) for n in range(180)]
    snapshot = build(reviews(), tmp_path / "snapshot", decisions=decisions)
    answers = graphexp.explain(snapshot, [each.review_id for each in reviews()])
    undecided = [each for each in answers if not each.verdict.decided]
    typical = np.mean([each.log_odds for each in undecided])
    assert answers[0].typical_log_odds == pytest.approx(typical, abs=1e-6)
    for answer in undecided:
        higher = np.mean([each.log_odds >= answer.log_odds - 1e-6 for each in undecided])
        assert answer.rank == pytest.approx(higher)
        assert all(abs(term.median) < 30 for term in answer.attribution)


def test_the_command_explains_a_link_and_a_fresh_review_with_one(tmp_path):
    snapshot = build(reviews(), tmp_path / "snapshot", decisions=[BAN])
    command = "explain", "--snapshot", snapshot.path
    assert mentions(flat(run(*command, "--kind", "device", "phone").stdout), "incriminated", MARIAS)
    fresh = run(*command, "--fresh", "new", "p0", "0.05", "--link", "device=phone").stdout
    assert "is flagged, mainly because its device is shared by 7 accounts" in flat(fresh)


def test_the_page_draws_the_link_with_its_decisions_and_runs_bp_on_certain_priors(show, snapshot):
    ban = decided("x0", "reviewer", time=TUESDAY, by=HOSTILE, reason=HOSTILE)
    answer = explained(after(snapshot, ban), "x3-0")
    assert answer.reason.isprintable() and in_terminal(answer, snapshot).count("\x1b") == 0
    page = show(explanation_page([answer], snapshot.info()))
    card = page.locator(".card.link").first
    assert mentions(texts(card, ".ground")[0], "account x0", SPELLED_OUT)
    assert value(texts(card, ".message b")[0]) == two_decimals(5)
    assert value(texts(page, ".here .big")[0]) == two_decimals(answer.trees[0].belief[1])
    assert "hexagon" in page.inner_text(".explorer .key") and page.locator(".links td").count() > 6
    for width in (400, 1280):
        page.set_viewport_size({"width": width, "height": 900})
        assert collisions(page) == []
    card.locator("input").uncheck()
    odds = answer.trees[0].belief[1] / answer.trees[0].belief[0] * math.exp(-5)
    assert value(texts(page, ".here .big")[0]) == two_decimals(odds / (1 + odds))


def test_a_hub_lists_no_inputs_and_is_still_named_once_it_is_decided(tmp_path):
    on_hub = [review(f"r{n}", f"u{n}", f"p{n % 50}", 0.1 + n / 1e5, ip="hub") for n in range(1100)]
    snapshot = build(on_hub, tmp_path / "snapshot")
    answer = explained(after(snapshot, decided("hub", "ip", **BY_MARIA)), "r0")
    (term,) = (each for each in answer.attribution if each.kind == "ip")
    assert not term.inputs and answer.reason.endswith(f"its ip was {MARIAS}.")
    assert "The ip is decided as spam (+5.00" in flat(in_terminal(answer, snapshot))
