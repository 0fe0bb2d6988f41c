"""What counted against a flagged review, in words for its author.

Every sentence is written here, and holds no id, no number and no text of a user's but the name of
a kind of link. So nothing that is another's, and nothing to tune spam against, can get into one.
"""

from collections.abc import Iterator

from graphexp.common import terms
from graphexp.common.formatting import NEGLIGIBLE_LOG_ODDS
from graphexp.outputs.explanation.reasons import ABSENT_LINKS, is_neutral, reasons_of
from graphexp.outputs.explanation.standings import standing_of
from graphexp.v1 import audit_pb2 as pb

_MOST_FEATURES = 3
_UNUSUAL_TAIL = 0.5  # Below this, a value is more suspicious than most, and so raises the prior.

_ONLY_REVIEW = (
    "It was the only review by your account that the system had, so no history spoke for it."
)
_FAR_RATING = "Its rating was further from the product's average rating than most ratings are."

_COMPUTED = {
    "rating_deviation": _FAR_RATING,
    "thresholded_deviation": _FAR_RATING,
    "extreme_rating": "Its rating was at an end of the scale.",
    "early_time_frame": "It was written soon after the product's first review.",
    "sole_review": _ONLY_REVIEW,
    "positive_share": "Your account's ratings were more often high than most accounts' are.",
    "negative_share": "Your account's ratings were more often low than most accounts' are.",
    "mean_rating_deviation": (
        "Your account's ratings were further from the products' averages than most accounts' are."
    ),
    "rating_entropy": "Your account's ratings varied less than most accounts' do.",
    "most_reviews_in_a_day": "Your account had written several reviews on one day.",
    "burstiness": "Your account's reviews were all written within a short time.",
    "time_gap_entropy": "The gaps between your account's reviews varied less than is usual.",
}
"""By feature, for a prior that is computed. Only one side of each is suspicious."""
_OF_ONLY_REVIEW = {
    "mean_rating_deviation": "Its rating was some way from the product's average rating.",
    "positive_share": "Your account's only rating was a high one.",
    "negative_share": "Your account's only rating was a low one.",
}
_LEAST_REVIEWS_FOR_GAPS = 3

_LEARNED = {
    terms.RATING: "the rating that it gave",
    "rating_deviation": "how its rating compared with the product's average",
    "rating_above_mean": "how its rating compared with the product's average",
    "early_time_frame": "when it was written, beside the product's first review",
    "sole_review": "the number of reviews that your account had written",
    "burst_so_far": "its coming in a rush of extreme ratings for the product",
    "account_cleared": "how your account's earlier reviews had been judged",
    terms.REVIEW_COUNT: "the number of reviews that your account had written",
    "positive_share": "the share of high ratings among your account's ratings",
    "negative_share": "the share of low ratings among your account's ratings",
    "mean_rating_deviation": "how your account's ratings compared with the products' averages",
    "rating_entropy": "how much your account's ratings varied",
    "most_reviews_in_a_day": "how many reviews your account had written on one day",
    "burstiness": "how close together in time your account's reviews were",
    "time_gap_entropy": "how regular the gaps between your account's reviews were",
    "days_active": "how long your account had been writing reviews",
}
"""The same for a learned prior, in which any value may count. So these name no side."""
_ABOUT_PRODUCT = (
    "The pattern of all the product's reviews counted against it. That is about the product, and "
    "not about anything that you did."
)
_SEPARATE = "A separate assessment of {}, which the system was given, counted against it."


def facts_against(explanation: pb.Explanation) -> list[str]:
    """Return those that set it apart from a typical review towards spam, the weightiest first."""
    reasons = reasons_of(explanation, against=True)
    facts = [fact for reason in reasons for fact in _facts_of(reason.term, explanation)]
    if _FAR_RATING in facts:
        facts = [fact for fact in facts if fact != _OF_ONLY_REVIEW["mean_rating_deviation"]]
    return list(dict.fromkeys(facts))


def _facts_of(term: pb.Term, explanation: pb.Explanation) -> Iterator[str]:
    if term.kind == terms.PRIOR and explanation.HasField("learned_prior"):
        yield from _learned_facts(explanation)
    elif term.kind == terms.PRIOR:
        yield from _prior_facts(term, explanation, terms.REVIEW)
    elif term.kind in (terms.REVIEWER_PRIOR, terms.REVIEWER_HISTORY):
        yield from _account_facts(term, explanation)
    elif term.kind == terms.PRODUCT:
        yield _ABOUT_PRODUCT
    elif term.kind == ABSENT_LINKS:
        yield "It came without some details that speak for other reviews."
    elif standing_of(explanation, term.kind, term.id).incriminated:
        yield f"{_link_text(term.kind)} was connected with activity that we had classed as spam."
    else:
        yield f"{_link_text(term.kind)} counted against it."


def _link_text(kind: str) -> str:
    return f"The “{terms.link_noun(kind)}” that is recorded with it"


def _account_facts(term: pb.Term, explanation: pb.Explanation) -> Iterator[str]:
    sender = next(each for each in explanation.attribution if each.kind == terms.REVIEWER)
    standing = standing_of(explanation, terms.REVIEWER, sender.id)
    has_others = explanation.features.reviewer_degree > 1
    favours_spam = term.log_odds >= NEGLIGIBLE_LOG_ODDS
    if standing.HasField("decision"):
        if standing.decision.spam:
            yield "We had classed your account as spam."
    elif standing.spam_reviews and favours_spam:
        yield "We had classed at least one other review by your account as spam."
    elif term.kind == terms.REVIEWER_PRIOR:
        yield from _prior_facts(term, explanation, terms.REVIEWER)
    elif not has_others:
        yield _ONLY_REVIEW
    elif favours_spam:
        yield "The rest of what your account had written looked like spam to the system."
    else:
        yield "The rest of what your account had written spoke for it less than is usual."


def _prior_facts(term: pb.Term, explanation: pb.Explanation, kind: str) -> Iterator[str]:
    """A prior is computed from behaviour, or given, or for an account set by its size."""
    count = explanation.features.reviewer_degree
    features = [each for each in explanation.prior_features if each.kind == kind]
    unusual = [each.name for each in features if each.tail < _UNUSUAL_TAIL]
    if count < _LEAST_REVIEWS_FOR_GAPS:  # It has the most suspicious value, whatever it did.
        unusual = [name for name in unusual if name != "time_gap_entropy"]
    for name in unusual[:_MOST_FEATURES]:
        if kind == terms.REVIEWER and count == 1:
            yield _OF_ONLY_REVIEW.get(name, _ONLY_REVIEW)
        elif name in _COMPUTED:
            yield _COMPUTED[name]
    if kind == terms.REVIEWER and not features:
        yield "What the system knew of your account spoke for it less than is usual."
    elif not (features or is_neutral(term)):
        yield _SEPARATE.format("the review")


def _learned_facts(explanation: pb.Explanation) -> Iterator[str]:
    features = sorted(explanation.learned_prior.features, key=lambda each: -each.added)
    notable = [each for each in features if each.added >= terms.LEAST_NOTABLE_ADDED]
    for feature in [each for each in notable if each.name != terms.HINDSIGHT][:_MOST_FEATURES]:
        owner = "your account" if feature.kind == terms.REVIEWER else "the review"
        if feature.kind == terms.PRODUCT or feature.name.startswith("product_"):
            yield _ABOUT_PRODUCT
        elif feature.kind not in (terms.REVIEW, terms.REVIEWER):
            yield f"{_link_text(feature.kind)} counted against it."
        elif not feature.HasField("value"):
            yield f"The system knew little about {owner}, which counted against it."
        elif feature.name in _LEARNED:
            yield f"This counted against it: {_LEARNED[feature.name]}."
        elif feature.name == terms.GIVEN_PRIOR:
            yield _SEPARATE.format(owner)
        else:
            yield f"Other data that we hold on {owner} counted against it."
