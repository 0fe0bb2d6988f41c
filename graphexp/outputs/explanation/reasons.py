"""What tells a review from the others: its terms' leads over a typical review, in plain words."""

import math
from typing import NamedTuple

from graphexp.common import terms
from graphexp.common.decision_words import grounds_clause, is_in_prior
from graphexp.common.feature_words import distinct_behaviours, learned_reasons, review_count
from graphexp.common.formatting import (
    CERTAIN_LOG,
    NEGLIGIBLE_LOG_ODDS,
    capitalise,
    counted,
    format_log_odds,
    format_percent,
    format_probability,
    join_with_and,
)
from graphexp.outputs.explanation.standings import standing_of
from graphexp.v1 import audit_pb2 as pb

ABSENT_LINKS = ""
"""The kind of the term that stands for the links which other reviews have and this one lacks."""

_WIDEST_EXTREME_RANK = 0.25
_MOST_NAMED_BEHAVIOURS = 2
_MOST_NAMED_LEARNED_FEATURES = 3


class Reason(NamedTuple):
    """One way in which a review differs from a typical one."""

    term: pb.Term
    detail: str
    """A clause that says how, with its facts."""
    behaviour: str = ""
    """What lies behind a computed prior, if anything is unusual."""
    grounds: str = ""
    """A clause that names the decisions behind it."""

    def sentence(self, *, opening: str = "", with_unit: bool = False) -> str:
        """With `with_unit`, it says what its figures are, as the first of a paragraph should."""
        lead = format_log_odds(self.term.versus_typical)
        figures = f"{lead} in log-odds beside a typical review" if with_unit else lead
        if not is_neutral(self.term):
            figures += f", {rank_text(self.term)}"
        behind = f", because of {self.behaviour}" if self.behaviour else ""
        grounds = f" {capitalise(self.grounds)}." if self.grounds else ""
        return capitalise(f"{opening}{self.detail} ({figures}){behind}.{grounds}")


def compared_terms(explanation: pb.Explanation) -> list[pb.Term]:
    """Returns terms whose leads add up to a review's lead over a typical one.

    They are its prior, its reviewer's two parts, its product's message, and then those of any other
    links. The list is empty for any other node, and for an explanation that lacks some lead.
    """
    by_kind = {term.kind: term for term in explanation.attribution}
    has_leads = all(term.HasField("versus_typical") for term in by_kind.values())
    if not (has_leads and explanation.HasField("typical_log_odds")):
        return []
    prior, reviewer = by_kind.pop(terms.PRIOR), by_kind.pop(terms.REVIEWER)
    compared = [prior, *reviewer.parts, by_kind.pop(terms.PRODUCT), *by_kind.values()]
    # A typical review also gets the mean message of each kind of link that this one lacks.
    whole_lead = explanation.log_odds - explanation.typical_log_odds
    rest = whole_lead - math.fsum(term.versus_typical for term in compared)
    if abs(rest) >= NEGLIGIBLE_LOG_ODDS and abs(prior.log_odds) < CERTAIN_LOG:
        # Most links say nothing, so to lack one is no better than to have a usual one.
        median = min(-rest, 0)
        compared.append(pb.Term(kind=ABSENT_LINKS, versus_typical=rest, median=median, rank=1))
    return compared


def is_unusual(term: pb.Term) -> bool:
    is_history = term.kind == terms.REVIEWER_HISTORY
    return terms.is_unusual(term.versus_typical, term.log_odds - term.median, term.rank, is_history)


def is_neutral(term: pb.Term) -> bool:
    """Whether a prior or a link says nothing either way, as with a new account or product.

    Its rank would make it look extreme where most of them vouch for their reviews.
    """
    return term.kind != terms.REVIEWER_HISTORY and abs(term.log_odds) < NEGLIGIBLE_LOG_ODDS


def reasons_of(
    explanation: pb.Explanation, *, against: bool, is_centred: bool = False
) -> list[Reason]:
    """Returns the reasons against a review, or those in its favour, the largest lead first."""
    on_side = [term for term in compared_terms(explanation) if (term.versus_typical > 0) == against]
    on_side.sort(key=lambda term: -abs(term.versus_typical))
    reasons = [_reason_for(term, explanation, is_centred) for term in on_side]
    return [reason for reason in reasons if reason]


def _reason_for(term: pb.Term, explanation: pb.Explanation, is_centred: bool) -> Reason | None:
    """Returns None for a term that is no reason."""
    is_history = term.kind == terms.REVIEWER_HISTORY
    kind = terms.REVIEWER if is_history or term.kind == terms.REVIEWER_PRIOR else term.kind
    sender = next((each for each in explanation.attribution[1:] if each.kind == kind), pb.Term())
    standing = standing_of(explanation, kind, sender.id)
    has_certain_input = bool(sender.inputs) and abs(sender.inputs[0].log_odds) >= CERTAIN_LOG
    is_certain = has_certain_input or standing.incriminated  # A hub's inputs are not listed.
    if is_history and is_certain:  # No history moves such an account.
        return None
    grounds = grounds_clause(standing)
    # A decision is a reason, however many other reviews it also bears on.
    is_by_decision = is_certain and grounds and abs(term.log_odds) >= terms.LEAST_NOTABLE_LEAD
    if grounds in explanation.reason:
        grounds = ""
    if is_by_decision:
        noun, name = terms.link_noun(kind), "spam" if term.log_odds > 0 else "genuine"
        if standing.HasField("decision"):
            return Reason(term, f"the {noun} is decided as {name}", grounds=grounds)
        return Reason(term, f"decisions incriminate the {noun}", grounds=grounds)
    if not is_unusual(term):
        return None
    reason = _REASON_WRITERS.get(term.kind, _link_reason)(term, explanation)
    if is_centred and term.kind == terms.REVIEWER_PRIOR:  # The count sets it, unless it was given.
        size = counted(explanation.features.reviewer_degree, "review")
        reason = reason._replace(detail=f"with {size}, {reason.detail}")
    if not standing.spam_reviews or term.log_odds <= 0 or standing.HasField("decision"):
        return reason
    if is_history or is_in_prior(standing):
        return reason._replace(behaviour="", grounds=grounds)
    return reason


def rank_text(term: pb.Term) -> str:
    """Returns words such as "top 4%": where the term stands among all reviews'."""
    return f"{'top' if term.versus_typical >= 0 else 'bottom'} {rough_percent(term.rank)}"


def rough_percent(rank: float) -> str:
    """Writes a rank no more finely than a sample of the reviews can tell it."""
    return f"{rank:.0%}" if 0.01 <= rank <= 0.99 else format_percent(max(rank, 0.001))


def _prior_reason(term: pb.Term, explanation: pb.Explanation) -> Reason:
    if explanation.HasField("learned_prior"):
        return _learned_prior_reason(term, explanation)
    return _own_prior_reason(term, explanation, "review", term)


def _account_reason(term: pb.Term, explanation: pb.Explanation) -> Reason:
    (sender,) = (each for each in explanation.attribution if each.kind == terms.REVIEWER)
    return _own_prior_reason(term, explanation, terms.REVIEWER, sender.inputs[0])


def _own_prior_reason(
    term: pb.Term, explanation: pb.Explanation, kind: str, prior: pb.Term
) -> Reason:
    owner = "review" if kind == "review" else "account"
    is_against = term.versus_typical > 0
    value = format_probability(prior.probability, certain=abs(prior.log_odds) >= CERTAIN_LOG)
    named = f"the {owner}'s own prior, {value},"
    # A new account gets this prior for want of any other, so it is no sign of anything.
    if is_neutral(term):
        usual = "vouches for" if is_against else "counts against"
        return Reason(term, f"{named} is neutral, where the usual one {usual} a review")
    behaviours = distinct_behaviours(explanation, kind) if is_against else []
    named_behaviours = join_with_and(behaviours[:_MOST_NAMED_BEHAVIOURS])
    return Reason(term, f"{named} is {_level(term)}", named_behaviours)


def _learned_prior_reason(term: pb.Term, explanation: pb.Explanation) -> Reason:
    """This prior holds the account's and the product's features too, so it names features."""
    features = learned_reasons(explanation, against=term.versus_typical > 0)
    detail = f"its learned prior, {format_probability(term.probability)}, is {_level(term)}"
    return Reason(term, detail, join_with_and(features[:_MOST_NAMED_LEARNED_FEATURES]))


def _history_reason(term: pb.Term, explanation: pb.Explanation) -> Reason:
    other_count = explanation.features.reviewer_degree - 1
    others = f"the account's {counted(other_count, 'other review')}"
    vouch, look = ("vouches", "looks") if other_count == 1 else ("vouch", "look")
    is_against, looks_like_spam = term.versus_typical > 0, term.log_odds >= NEGLIGIBLE_LOG_ODDS
    role = "vouch for" if is_against else "count against"
    if not other_count:
        return Reason(term, f"the account has no other review to {role} it")
    if abs(term.log_odds) < NEGLIGIBLE_LOG_ODDS:
        says = f"{'does' if other_count == 1 else 'do'} not {role} it"
    elif looks_like_spam:
        says = f"{look} like spam" if is_against else f"{look} less like spam than is usual"
    else:
        says = f"{vouch} for it, but less than is usual" if is_against else f"{vouch} for it"
    return Reason(term, f"{others} {says}")


def _link_reason(term: pb.Term, explanation: pb.Explanation) -> Reason:
    """Words the message of the product, or of a link of any further kind."""
    subject = f"the {terms.link_noun(term.kind)}"
    if count := review_count(explanation, term.kind):
        others = counted(count - 1, "other review") if count > 1 else "no other review"
        subject += f", with {others},"
    if abs(term.log_odds) < NEGLIGIBLE_LOG_ODDS:
        role = "vouch for" if term.versus_typical > 0 else "count against"
        says = f"does not {role} it, unlike the usual one"
    elif term.versus_typical < 0:
        says = "looks more trustworthy than most"
    elif term.log_odds < 0:
        says = "vouches for it less than is usual"
    else:
        says = "looks like a target of spam" if term.kind == terms.PRODUCT else "looks suspicious"
    return Reason(term, f"{subject} {says}")


def _absent_links_reason(term: pb.Term, _explanation: pb.Explanation) -> Reason:
    return Reason(term, "it lacks links that, on average, vouch for other reviews")


def _level(term: pb.Term) -> str:
    if is_neutral(term):
        return "neutral"
    if term.rank > _WIDEST_EXTREME_RANK:
        return "above average" if term.versus_typical > 0 else "below average"
    return "high" if term.versus_typical > 0 else "low"


_REASON_WRITERS = {
    terms.PRIOR: _prior_reason,
    terms.REVIEWER_PRIOR: _account_reason,
    terms.REVIEWER_HISTORY: _history_reason,
    ABSENT_LINKS: _absent_links_reason,
}
