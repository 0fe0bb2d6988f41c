"""The rows of an explanation's tables: nodes, terms, what-if results and prior features."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.formatting import (
    CERTAIN_LOG,
    counted,
    format_log_odds,
    format_number,
    format_percent,
    format_probability,
    printable,
    shorten,
)
from graphexp.outputs.story import SECOND_CLASS, TIE_TOLERANCE, Story
from graphexp.v1 import audit_pb2 as pb

_MOST_LISTED_FEATURES = 3
_UNUSUAL_TAIL = 0.5  # From here on, most nodes of the kind look at least as suspicious.
_NOTICEABLE_CAP = 0.05  # A potential that takes off less, in log-odds, is not mentioned.
_LOG_ZERO = -10 * CERTAIN_LOG

_FEATURE_DESCRIPTIONS = {
    "rating_deviation": "rating far from the product's mean",
    "thresholded_deviation": "rating very far from the product's mean",
    "extreme_rating": "rating at an end of the scale",
    "early_time_frame": "among the product's early reviews",
    "sole_review": "the account's only review",
    "positive_share": "share of positive ratings",
    "negative_share": "share of negative ratings",
    "mean_rating_deviation": "ratings far from the products' means",
    "rating_entropy": "little variety in ratings",
    "most_reviews_in_a_day": "most reviews in one day",
    "burstiness": "reviews within a short time",
    "time_gap_entropy": "little variety in time between reviews",
}
_YES_OR_NO_FEATURES = ("thresholded_deviation", "extreme_rating", "early_time_frame", "sole_review")


class TermRow(NamedTuple):
    """One term of the attribution."""

    name: str
    log_odds: float
    probability: str
    inputs: list["TermRow"]
    """For a review's reviewer or product: its prior, and the messages of its other reviews."""
    cap_note: str
    """A sentence if the link's potential let through less than the inputs' sum, or else empty."""


class WhatIfRow(NamedTuple):
    name: str
    belief: str
    verdict: str
    crosses_threshold: bool
    """Whether this belief and the real one lie on different sides of the threshold."""


class BehaviourRow(NamedTuple):
    """One feature behind a computed prior."""

    feature: str
    value: str
    rank: str


def degree_text(node: pb.Node) -> str:
    """Returns text such as "3 reviews". It is empty for a review, whose degree never varies."""
    if node.kind == "review":
        return ""
    return counted(node.degree, "neighbour" if node.kind == "node" else "review")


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
    return [_term_row(term, most_input_messages) for term in story.explanation.attribution]


def what_if_rows(story: Story) -> list[WhatIfRow]:
    """Returns the what-if results, which only a review has."""
    if not story.is_review:
        return []
    what_if = story.explanation.what_if
    outcomes = {
        "without the account's other reviews": what_if.without_other_reviews,
        "without the product": what_if.without_product,
        "on its prior alone": what_if.prior_only,
    }
    if story.explanation.verdict.from_detector:
        # Nobody knows what the detector's own verdict would be on evidence that it never saw.
        if_reached, if_below = "reaches threshold", "below threshold"
    else:
        if_reached, if_below = "flagged", "not flagged"
    return [
        WhatIfRow(
            name=name,
            belief=format_probability(outcome.belief, certain=abs(outcome.log_odds) >= CERTAIN_LOG),
            verdict=if_reached if outcome.flagged else if_below,
            crosses_threshold=outcome.flagged != story.threshold_reached(),
        )
        for name, outcome in outcomes.items()
    ]


def behaviour_rows(story: Story) -> dict[str, list[BehaviourRow]]:
    """Returns, by the name of each node with a computed prior, the features that raise it most."""
    rows_by_node: dict[str, list[BehaviourRow]] = {}
    for feature in story.explanation.prior_features:
        rows = rows_by_node.setdefault(f"{feature.kind} {shorten(feature.id)}", [])
        if feature.tail < _UNUSUAL_TAIL and len(rows) < _MOST_LISTED_FEATURES:
            description = _FEATURE_DESCRIPTIONS.get(feature.name, printable(feature.name))
            rank = f"top {format_percent(feature.tail)}"
            rows.append(BehaviourRow(description, _feature_value(feature), rank))
    for rows in rows_by_node.values():
        if not rows:
            rows.append(BehaviourRow("nothing unusual", value="", rank=""))
    return rows_by_node


def _distribution_text(story: Story, probabilities: Sequence[float], *, certain: bool) -> str:
    """Two classes give the second's probability. More give the top class and its probability."""
    if story.has_two_classes:
        return format_probability(probabilities[SECOND_CLASS], certain=certain)
    top = max(probabilities)
    if top - min(probabilities) < TIE_TOLERANCE:
        return "uniform"
    top_class = story.classes[list(probabilities).index(top)]
    return f"{top_class} {format_probability(top, certain=certain)}"


def _log(probability: float) -> float:
    return math.log(probability) if probability else _LOG_ZERO


def _term_row(term: pb.Term, most_input_messages: int | None = None) -> TermRow:
    certain = abs(term.log_odds) >= CERTAIN_LOG
    if term.kind == "prior":
        name = "its prior (certain)" if certain else "its prior"
    elif term.kind == "remainder":
        name = counted(term.count, "other message")
    else:
        name = f"{term.kind} {printable(term.id)}"
    inputs = list(term.inputs)
    if most_input_messages is not None:
        listed_count = 1 + most_input_messages  # The prior comes first, and is always listed.
        if len(inputs[listed_count:]) > 1:
            inputs[listed_count:] = [_remainder(inputs[listed_count:])]
    input_sum = math.fsum(part.log_odds for part in inputs)
    cap_note = ""
    if abs(input_sum) > abs(term.log_odds) + _NOTICEABLE_CAP:
        cap_note = (
            f"These add up to {format_log_odds(input_sum)}, but the link's potential limits the "
            f"message to {format_log_odds(term.log_odds)}."
        )
    return TermRow(
        name=name,
        log_odds=term.log_odds,
        probability=format_probability(term.probability, certain=certain),
        inputs=[_term_row(part) for part in inputs],
        cap_note=cap_note,
    )


def _remainder(terms: Sequence[pb.Term]) -> pb.Term:
    log_odds = math.fsum(term.log_odds for term in terms)
    # This is 1 / (1 + exp(-log_odds)), in a form that cannot overflow.
    probability = math.exp(min(log_odds, 0)) / (1 + math.exp(-abs(log_odds)))
    count = sum(term.count for term in terms)
    return pb.Term(kind="remainder", log_odds=log_odds, probability=probability, count=count)


def _feature_value(feature: pb.PriorFeature) -> str:
    if feature.name in _YES_OR_NO_FEATURES:
        return "yes"  # Only unusual values are listed, and "no" is never the unusual one.
    if feature.value.is_integer():
        return f"{feature.value:,.0f}"
    return format_number(feature.value)
