"""The rows of an explanation's tables: nodes, terms, leads and what-if results."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.decision_words import decided_briefly
from graphexp.common.formatting import (
    CERTAIN_LOG,
    NEGLIGIBLE_LOG_ODDS,
    counted,
    format_log_odds,
    format_probability,
    printable,
)
from graphexp.common.terms import term_name
from graphexp.common.tolerances import TIE_TOLERANCE
from graphexp.outputs.explanation.reasons import (
    ABSENT_LINKS,
    compared_terms,
    is_neutral,
    is_unusual,
    rank_text,
)
from graphexp.outputs.explanation.sentences import Story, probability_of
from graphexp.outputs.explanation.standings import standing_of
from graphexp.v1 import audit_pb2 as pb

_NOTICEABLE_CAP = 0.05  # A potential that takes off less, in log-odds, is not mentioned.
_WIDEST_RARE_RANK = 0.1  # A rarer term is not "usual", even if its lead is too small for a reason.
_LOG_ZERO = -10 * CERTAIN_LOG


class TermRow(NamedTuple):
    """One term of the attribution."""

    name: str
    log_odds: float
    probability: str
    inputs: list["TermRow"]
    """For a node that a review links to: its prior, and the messages of its other reviews."""
    cap_note: str
    """A sentence if the link's potential makes the message differ from the inputs' sum."""
    node: tuple[str, str] | None
    """The kind and the id of the node that its name names, or whose reviews its name counts."""


class WhatIfRow(NamedTuple):
    name: str
    belief: str
    verdict: str
    crosses_threshold: bool
    """Whether this belief and the real one lie on different sides of the threshold."""


class LeadRow(NamedTuple):
    """One term of a review, beside a typical review's."""

    name: str
    log_odds: float
    lead: float
    typical: float | None
    """None beside a certain prior, whose lead has swallowed it."""
    rank: str


def degree_text(story: Story, node: pb.Node) -> str:
    """Returns text such as "3 reviews". It is empty for a review, whose degree says nothing."""
    if node.kind == "review":
        return ""
    text = counted(node.degree, "neighbour" if node.kind == "node" else "review")
    if accounts := standing_of(story.explanation, node.kind, node.id).accounts:
        text += f", {counted(accounts, 'account')}"
    return text


def prior_and_belief(story: Story, node: pb.Node) -> tuple[str, str]:
    """Returns a node's prior and its belief on the whole graph, as text."""
    return (
        _distribution_text(story, node.prior, certain=True),
        _distribution_text(story, node.belief, certain=1 in node.prior),
    )


def message_log_odds(story: Story, message: Sequence[float]) -> float:
    """Returns how far a message favours the explanation's favoured class over its rival."""
    explanation = story.explanation
    return _log(message[explanation.favoured_class]) - _log(message[explanation.rival_class])


def term_rows(story: Story, *, most_input_messages: int | None = None) -> list[TermRow]:
    """Returns the attribution. Input messages beyond `most_input_messages` are summed into one."""
    return [_term_row(story, term, most_input_messages) for term in story.explanation.attribution]


def lead_rows(story: Story) -> list[LeadRow]:
    """Returns the terms that are compared with a typical review's, which only a review has."""
    return [
        LeadRow(
            name="links that it lacks" if term.kind == ABSENT_LINKS else term_name(term.kind),
            log_odds=term.log_odds,
            lead=term.versus_typical,
            typical=None if _is_certain(term) else term.log_odds - term.versus_typical,
            rank=_rank_text(term),
        )
        for term in compared_terms(story.explanation)
    ]


def what_if_rows(story: Story) -> list[WhatIfRow]:
    """Returns the what-if results, which only a review has that is not decided."""
    if not story.is_review or story.explanation.verdict.decided:
        return []
    what_if = story.explanation.what_if
    outcomes = {
        f"without {story.history_name()}": what_if.without_other_reviews,
        "without the product": what_if.without_product,
    }
    if what_if.HasField("without_links"):
        outcomes[f"without {story.links_name()}"] = what_if.without_links
    outcomes["on its prior alone"] = what_if.prior_only
    if story.explanation.verdict.from_detector or story.history_counts_twice():
        # Such a detector, given less evidence, need not decide as this threshold does.
        if_reached, if_below = "reaches threshold", "below threshold"
    else:
        if_reached, if_below = "flagged", "not flagged"
    rows = []
    for name, outcome in outcomes.items():
        belief = format_probability(outcome.belief, certain=abs(outcome.log_odds) >= CERTAIN_LOG)
        crosses = story.crosses_threshold(outcome)
        reaches = story.threshold_reached() != crosses
        rows.append(WhatIfRow(name, belief, if_reached if reaches else if_below, crosses))
    return rows


def _rank_text(term: pb.Term) -> str:
    if is_neutral(term):
        return "neutral"
    is_rare = term.rank <= _WIDEST_RARE_RANK and abs(term.versus_typical) >= NEGLIGIBLE_LOG_ODDS
    return rank_text(term) if is_rare or is_unusual(term) else "usual"


def _distribution_text(story: Story, probabilities: Sequence[float], *, certain: bool) -> str:
    """Two classes give the favoured one's probability. More give the top class with its own."""
    if story.has_two_classes:
        return format_probability(probabilities[story.explanation.favoured_class], certain=certain)
    top = max(probabilities)
    if top - min(probabilities) < TIE_TOLERANCE:
        return "uniform"
    top_class = story.classes[list(probabilities).index(top)]
    return f"{top_class} {format_probability(top, certain=certain)}"


def _is_certain(term: pb.Term) -> bool:
    return abs(term.log_odds) >= CERTAIN_LOG


def _log(probability: float) -> float:
    return math.log(probability) if probability else _LOG_ZERO


def _term_name(story: Story, term: pb.Term, owner: str) -> str:
    """`owner` is the kind of the node that has the term."""
    if term.kind == "remainder":
        return counted(term.count, "other message")
    standing = standing_of(story.explanation, owner if term.kind == "prior" else term.kind, term.id)
    state = "incriminated" if standing.incriminated else ""
    if standing.HasField("decision"):
        state = decided_briefly(standing.decision)
    name = "its prior" if term.kind == "prior" else printable(f"{term.kind} {term.id}")
    if term.kind == "prior" and _is_certain(term) and not state:
        state = "silent" if owner in story.switches and term.log_odds < 0 else "certain"
    return f"{name} ({state})" if state else name


def _term_row(
    story: Story,
    term: pb.Term,
    most_input_messages: int | None = None,
    owner: pb.Term | None = None,
) -> TermRow:
    """`owner` is the term among whose inputs this one is."""
    inputs = list(term.inputs)
    is_silent = term.kind in story.switches and abs(term.log_odds) < NEGLIGIBLE_LOG_ODDS
    if is_silent:
        inputs = []
    elif inputs and _is_certain(inputs[0]):
        inputs = inputs[:1]  # No message moves a certain prior.
    if most_input_messages is not None:
        listed_count = 1 + most_input_messages  # The prior comes first, and is always listed.
        if len(inputs[listed_count:]) > 1:
            inputs[listed_count:] = [_remainder(inputs[listed_count:])]
    input_sum = math.fsum(part.log_odds for part in inputs)
    cap_note = ""
    if inputs and story.is_centred:
        cap_note = (
            f"These add up to {format_log_odds(input_sum)}. The link's potential passes on how "
            f"that differs from a typical one, within limits: {format_log_odds(term.log_odds)}."
        )
    elif abs(input_sum) > abs(term.log_odds) + _NOTICEABLE_CAP:
        cap_note = (
            f"These add up to {format_log_odds(input_sum)}, but the link's potential limits the "
            f"message to {format_log_odds(term.log_odds)}."
        )
    named = owner if term.kind == "remainder" else term
    return TermRow(
        name=_term_name(story, term, owner.kind if owner else story.target.kind),
        log_odds=term.log_odds,
        probability=format_probability(term.probability, certain=_is_certain(term)),
        inputs=[_term_row(story, part, owner=term) for part in inputs],
        cap_note=cap_note,
        node=(named.kind, named.id) if named and named.kind != "prior" else None,
    )


def _remainder(terms: Sequence[pb.Term]) -> pb.Term:
    log_odds = math.fsum(term.log_odds for term in terms)
    probability = probability_of(log_odds)
    count = sum(term.count for term in terms)
    return pb.Term(kind="remainder", log_odds=log_odds, probability=probability, count=count)
