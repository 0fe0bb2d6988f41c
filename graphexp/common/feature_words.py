"""The features behind computed and learned priors, in words.

A feature needs no entry here. Without one it is shown by its name, with spaces for underscores.
"""

import math
from contextlib import suppress
from datetime import date, timedelta
from typing import NamedTuple

from graphexp.common.formatting import (
    capitalise,
    counted,
    format_number,
    format_percent,
    join_with_and,
    printable,
    shorten,
)
from graphexp.common.terms import (
    COLUMN_PREFIX,
    GIVEN_PRIOR,
    HINDSIGHT,
    LEAST_NOTABLE_ADDED,
    PRODUCT,
    RATING,
    REVIEW_COUNT,
    REVIEWER,
    link_noun,
)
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
    "burstiness": "reviews within a short time",
    "time_gap_entropy": "little variety in the time between reviews",
}
# A node with a single review has the most suspicious value of these, whatever it did.
_OF_SINGLE_REVIEW = {
    "rating_entropy": "a single rating, which counts as no variety",
    "burstiness": "a single review, which counts as a burst",
    "time_gap_entropy": "a single review, which counts as regular timing",
}
_YES_OR_NO_FEATURES = ("thresholded_deviation", "extreme_rating", "early_time_frame", "sole_review")

# A learned term may rise, fall or do both, so these words do not say which values are suspicious.
_FEATURE_NOUNS = {
    RATING: "rating",
    GIVEN_PRIOR: "given prior",
    REVIEW_COUNT: "number of reviews",
    "rating_deviation": "distance from the product's mean rating",
    "early_time_frame": "place among the product's reviews",
    "positive_share": "share of positive ratings",
    "negative_share": "share of negative ratings",
    "mean_rating_deviation": "mean distance from the usual rating",
    "rating_entropy": "variety in ratings",
    "most_reviews_in_a_day": "most reviews in one day",
    "burstiness": "bunching of reviews in time",
    "time_gap_entropy": "variety in the time between reviews",
    "days_active": "days between first and last review",
    "account_count": "number of accounts",
    "sole_review": "being the account's only review",
    HINDSIGHT: "date, by which older reviews are judged in hindsight",
    "rating_above_mean": "rating beside the product's earlier mean",
}
# These are as they were before the review's day, and are a review's although they tell of others.
_PAST_FEATURE_NAMES = {
    "product_mean_rating": "the product's earlier mean rating",
    "product_age": "the days since the product's first review",
    "product_earlier_reviews": "the product's number of earlier reviews",
    "product_recent_reviews": "the product's reviews in the half year before",
    "product_surge": "the product's reviews in the week before, against a usual week",
    "product_newcomer_share": "the share of new accounts in the product's earlier reviews",
    "product_recent_newcomer_share": "the share of new accounts in the product's last half year",
    "burst_so_far": "the burst of extreme first reviews that it goes on with",
    "product_spam_ever": "earlier decisions on the product's reviews",
    "product_spam_in_half_year": "decisions on the product's reviews in the half year before",
    "product_spam_in_month": "decisions on the product's reviews in the month before",
    "account_cleared": "the account's earlier decisions for genuine",
}
_SHARES_OF_SCALE = (RATING, "rating_deviation", "mean_rating_deviation", "product_mean_rating")
_COUNTS_OF_REVIEWS = (REVIEW_COUNT, "most_reviews_in_a_day")
_OUTDATED = "out of date"
_FROM_MEAN_RATINGS = ("rating_deviation", "thresholded_deviation", "mean_rating_deviation")


class LearnedRow(NamedTuple):
    """One summand of a learned prior's log-odds."""

    feature: str
    value: str
    added: float
    counts_reviews_of: str = ""
    """If its value is a number of reviews, the kind of the node that has them."""


class BehaviourRow(NamedTuple):
    """One feature behind a computed prior."""

    feature: str
    value: str
    rank: str
    counts_reviews: bool = False


def distinct_behaviours(explanation: pb.Explanation, kind: str) -> list[str]:
    """Returns the unusual behaviour for a sentence, without what another feature implies."""
    features = _unusual_features(explanation, kind)
    if any(feature.name == "thresholded_deviation" for feature in features):
        features = [feature for feature in features if feature.name != "rating_deviation"]
    texts = []
    for feature in features:
        row = _behaviour_row(explanation, feature)
        text = _description(explanation, feature) or f"its {row.feature} ({row.value}, {row.rank})"
        texts.append(text + _age_mark(explanation, kind))
    return texts


def behaviour_rows(explanation: pb.Explanation) -> dict[str, list[BehaviourRow]]:
    """Returns the unusual behaviour of each node with a computed prior, by the node's name."""
    ids_by_kind = {feature.kind: feature.id for feature in explanation.prior_features}
    rows_by_node = {}
    for kind, node_id in ids_by_kind.items():
        rows = [_behaviour_row(explanation, each) for each in _unusual_features(explanation, kind)]
        name = f"{printable(kind)} {shorten(node_id)}{_age_mark(explanation, kind)}"
        rows_by_node[name] = rows or [BehaviourRow("nothing unusual", value="", rank="")]
    return rows_by_node


def age_note(explanation: pb.Explanation, *, has_later_events: bool) -> str:
    """Says which features are not those of the reviews that there are now. It may be empty."""
    features: list[pb.PriorFeature | pb.LearnedFeature]
    features = [*explanation.prior_features, *explanation.learned_prior.features]
    sentences = []
    kinds = {feature.kind for feature in features}
    if owners := [_owner(kind) for kind in explanation.outdated_features if kind in kinds]:
        sentences.append(
            f"{capitalise(join_with_and(owners))} features are {_OUTDATED}: they leave out the "
            "latest reviews or removals, until the next compaction or build. The priors rest on "
            "the values shown."
        )
    if has_later_events and any(feature.name in _FROM_MEAN_RATINGS for feature in features):
        sentences.append(
            "A distance from a mean rating is from the mean at the time when it was computed."
        )
    return " ".join(sentences)


def _unusual_features(explanation: pb.Explanation, kind: str) -> list[pb.PriorFeature]:
    """Returns those that raise the prior of the node of this kind most."""
    of_kind = [feature for feature in explanation.prior_features if feature.kind == kind]
    return [feature for feature in of_kind if feature.tail < _UNUSUAL_TAIL][:_MOST_LISTED_FEATURES]


def _behaviour_row(explanation: pb.Explanation, feature: pb.PriorFeature) -> BehaviourRow:
    # Only unusual values are listed, and "no" is never the unusual one.
    value = "yes" if feature.name in _YES_OR_NO_FEATURES else _number_text(feature.value)
    name = _description(explanation, feature) or _spaced(feature.name)
    rank = f"top {format_percent(feature.tail)}"
    return BehaviourRow(name, value, rank, feature.name in _COUNTS_OF_REVIEWS)


def _age_mark(explanation: pb.Explanation, kind: str) -> str:
    return f" ({_OUTDATED})" if kind in explanation.outdated_features else ""


def _description(explanation: pb.Explanation, feature: pb.PriorFeature) -> str | None:
    """Says what an unusual value means. None for a feature that has no words here."""
    if feature.name in _OF_SINGLE_REVIEW and review_count(explanation, feature.kind) == 1:
        return _OF_SINGLE_REVIEW[feature.name]
    if feature.name == "most_reviews_in_a_day":
        return f"{counted(int(feature.value), 'review')} in one day"
    return _FEATURE_DESCRIPTIONS.get(feature.name)


def review_count(explanation: pb.Explanation, kind: str) -> int | None:
    """Returns the number of reviews of the target, or of its link, of this kind, if it is told."""
    target = explanation.trees[0].nodes[0]
    if target.kind == kind:
        return target.degree
    if kind == REVIEWER:
        return explanation.features.reviewer_degree
    if kind == PRODUCT:
        return explanation.features.product_degree
    # A link's inputs are its prior and its other reviews, which makes one for each review.
    inputs = [part for term in explanation.attribution if term.kind == kind for part in term.inputs]
    return sum(part.count for part in inputs) or None


def learned_rows(explanation: pb.Explanation, most_rows: int | None = None) -> list[LearnedRow]:
    """Returns the summands of a learned prior, the largest first and the base last.

    Those beyond `most_rows` are summed into one.
    """
    if not explanation.HasField("learned_prior"):
        return []
    features = sorted(explanation.learned_prior.features, key=lambda each: -abs(each.added))
    rows = [
        LearnedRow(
            _learned_name(each),
            _dated_value(explanation, each),
            each.added,
            each.kind if each.name in _COUNTS_OF_REVIEWS else "",
        )
        for each in features
    ]
    if most_rows is not None and len(rest := rows[most_rows:]) > 1:
        total = math.fsum(row.added for row in rest)
        rows[most_rows:] = [LearnedRow(counted(len(rest), "other feature"), "", total)]
    return [*rows, LearnedRow("the base", "", explanation.learned_prior.base)]


def learned_reasons(explanation: pb.Explanation, *, against: bool) -> list[str]:
    """Returns the features that move a learned prior most to one side, the largest first."""
    side = 1 if against else -1
    features = sorted(explanation.learned_prior.features, key=lambda each: -side * each.added)
    notable = [each for each in features if side * each.added >= LEAST_NOTABLE_ADDED]
    return [learned_text(explanation, each) for each in notable if each.name != HINDSIGHT]


def learned_text(explanation: pb.Explanation, feature: pb.LearnedFeature) -> str:
    """Names a feature with its value. Of the explanation it reads only `outdated_features`."""
    return f"{_learned_name(feature)} ({_dated_value(explanation, feature)})"


def _dated_value(explanation: pb.Explanation, feature: pb.LearnedFeature) -> str:
    is_outdated = feature.kind in explanation.outdated_features and feature.name != GIVEN_PRIOR
    return f"{_learned_value(feature)}, {_OUTDATED}" if is_outdated else _learned_value(feature)


def _learned_name(feature: pb.LearnedFeature) -> str:
    if feature.name.startswith(COLUMN_PREFIX):
        return f"its {shorten(feature.name.removeprefix(COLUMN_PREFIX))}"
    if feature.name in _PAST_FEATURE_NAMES:
        return _PAST_FEATURE_NAMES[feature.name]
    return f"{_owner(feature.kind)} {_FEATURE_NOUNS.get(feature.name, _spaced(feature.name))}"


def _learned_value(feature: pb.LearnedFeature) -> str:
    if not feature.HasField("value"):
        return "not known"
    if feature.name == "early_time_frame":
        return "early" if feature.value else "not early"
    if feature.name == RATING and feature.value in (0, 1):
        return "the highest" if feature.value else "the lowest"
    if feature.name in _SHARES_OF_SCALE:
        return f"{feature.value:.0%} of the scale"
    if feature.name == "rating_above_mean":
        return f"{abs(feature.value):.0%} of the scale {'below' if feature.value < 0 else 'above'}"
    if feature.name.startswith("product_spam_"):
        return _excess_text(feature.value)
    if feature.name == "sole_review":
        return "yes" if feature.value else "no"
    if feature.name == HINDSIGHT:
        with suppress(OverflowError):
            return str(date(1970, 1, 1) + timedelta(days=feature.value))
    return _number_text(feature.value)


def _excess_text(log_odds: float) -> str:
    if abs(log_odds) < LEAST_NOTABLE_ADDED:
        return "about as often spam as elsewhere"
    return f"{'more' if log_odds > 0 else 'less'} often spam than elsewhere: {log_odds:+.1f}"


def _owner(kind: str) -> str:
    return "its" if kind == "review" else f"the {link_noun(kind)}'s"


def _spaced(name: str) -> str:
    return printable(name).replace("_", " ")


def _number_text(value: float) -> str:
    return f"{value:,.0f}" if value.is_integer() else format_number(value)
