"""The behaviour behind computed priors, in words."""

from typing import NamedTuple

from graphexp.common.formatting import format_number, format_percent, printable, shorten
from graphexp.v1 import audit_pb2 as pb

_MOST_LISTED_FEATURES = 3
_UNUSUAL_TAIL = 0.5  # From here on, most nodes of the kind look at least as suspicious.

_FEATURE_DESCRIPTIONS = {
    "rating_deviation": "a rating far from the product's mean",
    "thresholded_deviation": "a rating very far from the product's mean",
    "extreme_rating": "a rating at an end of the scale",
    "early_time_frame": "being among the product's early reviews",
    "sole_review": "being the account's only review",
    "positive_share": "a high share of positive ratings",
    "negative_share": "a high share of negative ratings",
    "mean_rating_deviation": "ratings far from the products' means",
    "rating_entropy": "little variety in ratings",
    "most_reviews_in_a_day": "many reviews in one day",
    "burstiness": "reviews within a short time",
    "time_gap_entropy": "little variety in the time between reviews",
}
_YES_OR_NO_FEATURES = ("thresholded_deviation", "extreme_rating", "early_time_frame", "sole_review")


class BehaviourRow(NamedTuple):
    """One feature behind a computed prior."""

    feature: str
    value: str
    rank: str


def unusual_behaviour(explanation: pb.Explanation, kind: str) -> list[BehaviourRow]:
    """Returns the features that raise the prior of the node of this kind most."""
    rows = [
        BehaviourRow(
            feature=_FEATURE_DESCRIPTIONS.get(feature.name, printable(feature.name)),
            value=_feature_value(feature),
            rank=f"top {format_percent(feature.tail)}",
        )
        for feature in explanation.prior_features
        if feature.kind == kind and feature.tail < _UNUSUAL_TAIL
    ]
    return rows[:_MOST_LISTED_FEATURES]


def distinct_behaviours(explanation: pb.Explanation, kind: str) -> list[str]:
    """Returns the unusual behaviour for a sentence, without what another feature implies."""
    described = [row.feature for row in unusual_behaviour(explanation, kind)]
    far, very_far = (
        _FEATURE_DESCRIPTIONS[name] for name in ("rating_deviation", "thresholded_deviation")
    )
    return [text for text in described if text != far or very_far not in described]


def behaviour_rows(explanation: pb.Explanation) -> dict[str, list[BehaviourRow]]:
    """Returns the unusual behaviour of each node with a computed prior, by the node's name."""
    nothing = [BehaviourRow("nothing unusual", value="", rank="")]
    ids_by_kind = {feature.kind: feature.id for feature in explanation.prior_features}
    return {
        f"{kind} {shorten(node_id)}": unusual_behaviour(explanation, kind) or nothing
        for kind, node_id in ids_by_kind.items()
    }


def _feature_value(feature: pb.PriorFeature) -> str:
    if feature.name in _YES_OR_NO_FEATURES:
        return "yes"  # Only unusual values are listed, and "no" is never the unusual one.
    if feature.value.is_integer():
        return f"{feature.value:,.0f}"
    return format_number(feature.value)
