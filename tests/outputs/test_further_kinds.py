"""Kinds of link, and features, that the outputs have never heard of."""

import math
import re

import pytest

from graphexp.outputs.audit import wording
from graphexp.outputs.explanation import tables
from graphexp.outputs.explanation.sentences import Story, probability_of
from graphexp.outputs.pages.render import explanation_page
from graphexp.outputs.terminal.explanation import explanation_text
from graphexp.v1 import audit_pb2 as pb
from tests.outputs.views import HOSTILE, SPELLED_OUT, flat, texts, two_decimals, value

INFO = pb.SnapshotInfo(
    classes=["genuine", "spam"],
    converged=True,
    potentials=[pb.Potential(values=[1, 1e-9, 1e-9, 1])] * 3,
)
TYPICAL = {"prior": -1.0, "reviewer": -0.5, "product": -0.5, "device": -0.5}


def distribution(log_odds):
    return [probability_of(-log_odds), probability_of(log_odds)]


def term(kind, log_odds, typical, **fields):
    return pb.Term(
        kind=kind,
        log_odds=log_odds,
        probability=probability_of(log_odds),
        count=1,
        versus_typical=log_odds - typical,
        median=typical,
        rank=0.5 if log_odds == typical else 0.02,
        **fields,
    )


def hand_made(*, prior=-1.0, device=4.0, kind="device", threshold=0.5):
    """A review that is typical but for these terms. With `device=None`, it has no such link."""
    own_prior = pb.Term(kind="prior", log_odds=-0.5, probability=probability_of(-0.5), count=1)
    parts = [term("reviewer_prior", -0.5, -0.5), term("reviewer_history", 0, 0)]
    links = [
        term("reviewer", -0.5, -0.5, id="ann", parts=parts, inputs=[own_prior]),
        term("product", -0.5, -0.5, id="lamp"),
    ]
    if device is not None:
        others = pb.Term(kind="remainder", log_odds=device + 0.5, probability=0.5, count=39)
        links.insert(0, term(kind, device, -0.5, id="d7", inputs=[own_prior, others]))
    log_odds = prior + sum(link.log_odds for link in links)
    belief = distribution(log_odds)
    nodes = [pb.Node(id="r1", kind="review", parent=-1, prior=distribution(prior), belief=belief)]
    for edge_type, link in enumerate(links):
        sent = distribution(link.log_odds)
        node = pb.Node(id=link.id, kind=link.kind, prior=sent, belief=belief, message=sent)
        node.edge_type, node.degree = edge_type, 40 if link.id == "d7" else 1
        nodes.append(node)
    outcome = pb.Outcome(belief=belief[1], log_odds=log_odds, flagged=belief[1] >= threshold)
    return pb.Explanation(
        target_id="r1",
        belief=belief,
        log_belief=map(math.log, belief),
        log_odds=log_odds,
        favoured_class=1,
        trees=[pb.Tree(nodes=nodes, belief=belief)],
        features=pb.Features(reviewer_degree=1, product_degree=1),
        attribution=[term("prior", prior, -1.0, id="r1"), *links],
        verdict=pb.Verdict(flagged=outcome.flagged, threshold=threshold),
        what_if=pb.WhatIf(without_other_reviews=outcome),
        typical_log_odds=sum(TYPICAL.values()),
        rank=0.01,
    )


def in_terminal(explanation):
    return flat(explanation_text(explanation, INFO, color=False, width=200))


@pytest.fixture(params=["terminal", "page"])
def view(request):
    """Gives the text that a reader sees of an explanation."""
    if request.param == "terminal":
        return in_terminal
    show = request.getfixturevalue("show")
    return lambda explanation: flat(show(explanation_page([explanation], INFO)).inner_text("main"))


def test_a_further_link_that_decides_is_the_reason_under_its_own_name(view):
    text = view(hand_made())
    assert "The device, with 39 other reviews," in text
    assert "the device's message" in text and "target of spam" not in text


@pytest.mark.parametrize("device", [4.0, -0.5, -3.0, None])
def test_the_leads_add_up_whether_or_not_the_review_has_the_link(device):
    explanation = hand_made(device=device)
    rows = tables.lead_rows(Story(explanation, INFO))
    assert len(rows) == 5
    assert sum(row.log_odds for row in rows) == pytest.approx(explanation.log_odds)
    assert sum(row.typical for row in rows) == pytest.approx(explanation.typical_log_odds)


def test_the_lack_of_a_link_can_be_the_reason():
    story = Story(hand_made(device=None, threshold=0.1), INFO)
    assert "It lacks links that, on average, vouch for other reviews (+0.50" in story.reason()


def test_a_link_without_a_lead_is_not_hidden_behind_the_leads_of_the_others():
    explanation = hand_made()
    explanation.attribution[1].ClearField("versus_typical")
    text = in_terminal(explanation)
    assert "the strongest comes from device d7" in text and "typical" not in text


def test_the_drawing_has_a_card_for_the_link_and_runs_bp_over_its_edge(show):
    explanation = hand_made()
    page = show(explanation_page([explanation], INFO))
    card = page.locator('.card[data-kind="device"]')
    assert "40 reviews" in card.inner_text() and card.locator("path").get_attribute("d")
    assert value(texts(card, ".message b")[0]) == two_decimals(4)
    assert value(texts(page, ".here .big")[0]) == two_decimals(explanation.belief[1])


def test_the_name_of_a_kind_stays_text(view):
    text = view(hand_made(kind=HOSTILE))
    assert (
        f"The {SPELLED_OUT}, with 39 other reviews, looks suspicious" in text and text.isprintable()
    )


def test_an_audit_lists_the_term_of_a_further_link():
    report = pb.AuditReport()
    for kind in ("device", "prior"):
        report.terms.add(term=kind)
    assert [row.name for row in wording.term_rows(report)][1:] == ["the device's message"]


def test_an_unknown_feature_has_its_name_its_value_and_its_rarity(view):
    explanation = hand_made(prior=3, device=-0.5)
    explanation.prior_features.add(id="r1", kind="review", name="text_length", value=12, tail=0.03)
    explanation.prior_features.add(id="d7", kind="device", name="burstiness", value=0.5, tail=0.1)
    explanation.outdated_features.append("device")
    text = view(explanation)
    assert "because of its text length (12, top 3.0%)" in text
    assert "text length 12 top 3.0%" in text and "text_length" not in text
    assert "The device's features are out of date" in text
    assert "a single review" not in text, "only the account and the product have a single one"


def test_an_unknown_feature_of_a_learned_prior_has_its_owner_its_name_and_its_value(view):
    explanation = hand_made(prior=3, device=-0.5)
    explanation.learned_prior.features.add(kind="device", name="new_accounts", value=7, added=3)
    text = view(explanation)
    assert "because of the device's new accounts (7)" in text
    assert re.search(r"the device's new accounts 7 \+3.00", text)
