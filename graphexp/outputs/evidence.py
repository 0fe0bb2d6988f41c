"""The rows of an explanation's tables: nodes, terms, what-if results and prior features."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.formatting import (
    CERTAIN,
    counted,
    inert,
    number,
    percent,
    probability,
    short,
    signed,
)
from graphexp.outputs.story import Story
from graphexp.v1 import audit_pb2 as pb

_LISTED_FEATURES = 3
_UNUSUAL_TAIL = 0.5  # From here on, most nodes of the kind look at least as suspicious.

_FEATURES = {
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
_YES_OR_NO = ("thresholded_deviation", "extreme_rating", "early_time_frame", "sole_review")


class Summand(NamedTuple):
    name: str
    log_odds: float
    probability: str
    inputs: list["Summand"]
    cap: str
    """Says so if the edge's potential let through less than the inputs' sum."""


class Scenario(NamedTuple):
    name: str
    belief: str
    verdict: str
    flips: bool


class Behaviour(NamedTuple):
    feature: str
    value: str
    tail: str


def degree_of(node: pb.Node) -> str:
    """Empty for a review, which always has two neighbours."""
    if node.kind == "review":
        return ""
    return counted(node.degree, "neighbour" if node.kind == "node" else "review")


def distribution(story: Story, values: Sequence[float], *, certain: bool = False) -> str:
    """Of two classes the second's probability; of more, the top class with its probability."""
    if story.binary:
        return probability(values[1], certain=certain)
    top = max(values)
    if top - min(values) < 1e-9:
        return "uniform"
    return f"{story.classes[list(values).index(top)]} {probability(top, certain=certain)}"


def prior_and_belief(story: Story, node: pb.Node) -> tuple[str, str]:
    return (
        distribution(story, node.prior, certain=True),
        distribution(story, node.belief, certain=1 in node.prior),
    )


def strength(story: Story, message: Sequence[float]) -> float:
    """A message in the explanation's log-odds."""
    pair = story.explanation.favoured_class, story.explanation.rival_class
    favoured, rival = (math.log(message[at]) if message[at] else -10 * CERTAIN for at in pair)
    return favoured - rival


def summands(story: Story, *, inputs: int | None) -> list[Summand]:
    """The attribution. An opened term lists its prior, then `inputs` messages or all."""
    return [_summand(term, inputs) for term in story.explanation.attribution]


def _summand(term: pb.Term, inputs: int | None) -> Summand:
    certain = abs(term.log_odds) >= CERTAIN
    if term.kind == "prior":
        name = "its prior (certain)" if certain else "its prior"
    elif term.kind == "remainder":
        name = counted(term.count, "other message")
    else:
        name = f"{term.kind} {inert(term.id)}"
    opened = list(term.inputs)
    if inputs is not None and len(rest := opened[1 + inputs :]) > 1:
        log_odds = math.fsum(part.log_odds for part in rest)
        opened[1 + inputs :] = [
            pb.Term(
                kind="remainder",
                log_odds=log_odds,
                probability=math.exp(min(log_odds, 0)) / (1 + math.exp(-abs(log_odds))),
                count=sum(part.count for part in rest),
            )
        ]
    total = math.fsum(part.log_odds for part in opened)
    capped = abs(total) > abs(term.log_odds) + 0.05
    return Summand(
        name,
        term.log_odds,
        probability(term.probability, certain=certain),
        [_summand(part, None) for part in opened],
        f"These sum to {signed(total)}; the edge's potential passes on {signed(term.log_odds)}."
        if capped
        else "",
    )


def scenarios(story: Story) -> list[Scenario]:
    """Empty unless the target is a review."""
    if not story.is_review:
        return []
    what_if = story.explanation.what_if
    # The detector's own verdict is unknown for evidence that it never saw.
    own = story.explanation.verdict.from_detector
    words = ("below threshold", "reaches threshold") if own else ("not flagged", "flagged")
    return [
        Scenario(
            name,
            probability(outcome.belief, certain=abs(outcome.log_odds) >= CERTAIN),
            words[outcome.flagged],
            outcome.flagged != story.threshold_reached(),
        )
        for name, outcome in (
            ("without the account's other reviews", what_if.without_other_reviews),
            ("without the product", what_if.without_product),
            ("on its prior alone", what_if.prior_only),
        )
    ]


def behaviours(story: Story) -> dict[str, list[Behaviour]]:
    """For each node with a computed prior, the few features that raise it most."""
    by_node: dict[str, list[Behaviour]] = {}
    for feature in story.explanation.prior_features:
        rows = by_node.setdefault(f"{feature.kind} {short(feature.id)}", [])
        if feature.tail < _UNUSUAL_TAIL and len(rows) < _LISTED_FEATURES:
            whole = f"{feature.value:,.0f}" if feature.value.is_integer() else ""
            rows.append(
                Behaviour(
                    _FEATURES.get(feature.name, inert(feature.name)),
                    "yes" if feature.name in _YES_OR_NO else whole or number(feature.value),
                    f"top {percent(feature.tail)}",
                )
            )
    return {node: rows or [Behaviour("nothing unusual", "", "")] for node, rows in by_node.items()}
