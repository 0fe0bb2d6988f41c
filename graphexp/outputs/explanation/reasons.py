"""What tells a review from the others: its terms' leads over a typical review, in plain words."""

import math
from typing import NamedTuple

from graphexp.common import terms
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
from graphexp.outputs.explanation.features import distinct_behaviours, learned_reasons, review_count
from graphexp.v1 import audit_pb2 as pb

ABSENT_LINKS = ""
"""The kind of the term that stands for the links which other reviews have and this one lacks."""

_LEAST_NOTABLE_LEAD = 0.25  # This changes the odds by about a quarter.
_WIDEST_HISTORY_RANK = 0.75
_WIDEST_EXTREME_RANK = 0.25
_COMPARABLE_SHARE = 0.5
_MOST_NAMED_BEHAVIOURS = 2
_MOST_NAMED_LEARNED_FEATURES = 3


class Reason(NamedTuple):
    """One way in which a review differs from a typical one."""

    term: pb.Term
    gist: str
    """A clause that completes "because", for the opening sentence."""
    detail: str
    """A clause that says the same with its facts."""
    behaviour: str = ""
    """What lies behind a computed prior, if anything is unusual."""
    is_shared: bool = False
    """Whether it holds for all the reviews under this threshold, so that it settles nothing."""

    def sentence(self, *, opening: str = "", with_unit: bool = False) -> str:
        """With `with_unit`, it says what its figures are, as the first of a paragraph should."""
        lead = format_log_odds(self.term.versus_typical)
        figures = f"{lead} in log-odds beside a typical review" if with_unit else lead
        if not is_neutral(self.term):
            figures += f", {rank_text(self.term)}"
        behind = f", because of {self.behaviour}" if self.behaviour else ""
        return capitalise(f"{opening}{self.detail} ({figures}){behind}.")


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
        compared.append(pb.Term(kind=ABSENT_LINKS, versus_typical=rest, median=-rest, rank=1))
    return compared


def is_unusual(term: pb.Term) -> bool:
    """Whether a term differs clearly from its mean, and on the same side from its median.

    A few extreme reviews move the mean, which would give a lead to the value that most others have.
    The history is an exception. Where half of the reviews have none, that still decides verdicts.
    """
    if abs(term.versus_typical) < _LEAST_NOTABLE_LEAD:
        return False
    if term.kind == terms.REVIEWER_HISTORY and term.rank <= _WIDEST_HISTORY_RANK:
        return True
    side = 1 if term.versus_typical > 0 else -1
    return side * (term.log_odds - term.median) >= _LEAST_NOTABLE_LEAD


def is_neutral(term: pb.Term) -> bool:
    """Whether a prior or a link says nothing either way, as with a new account or product.

    Its rank would make it look extreme where most of them vouch for their reviews.
    """
    return term.kind != terms.REVIEWER_HISTORY and abs(term.log_odds) < NEGLIGIBLE_LOG_ODDS


def reasons_of(explanation: pb.Explanation, *, against: bool) -> list[Reason]:
    """Returns the reasons against a review, or those in its favour, the main one first.

    They go by their leads. But of those that are about as large, the rarest is the main one: a
    product that few reviews share says more than a lack of history that many do.
    """
    on_side = [term for term in compared_terms(explanation) if (term.versus_typical > 0) == against]
    unusual = sorted(filter(is_unusual, on_side), key=lambda term: -abs(term.versus_typical))
    if unusual:
        least_lead = _COMPARABLE_SHARE * abs(unusual[0].versus_typical)
        comparable = [term for term in unusual if abs(term.versus_typical) >= least_lead]
        main = min(comparable, key=lambda term: term.rank)
        unusual.sort(key=lambda term: term is not main)
    return [_REASON_WRITERS.get(term.kind, _link_reason)(term, explanation) for term in unusual]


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
    subject, owner = ("the review", "review") if kind == "review" else ("its account", "account")
    is_against = term.versus_typical > 0
    value = format_probability(prior.probability, certain=abs(prior.log_odds) >= CERTAIN_LOG)
    named = f"the {owner}'s own prior, {value},"
    # A new account gets this prior for want of any other, so it is no sign of anything.
    if abs(prior.log_odds) < NEGLIGIBLE_LOG_ODDS:
        usual = "vouches for" if is_against else "counts against"
        gist = f"{subject} has a neutral prior, where the usual one {usual} a review"
        return Reason(term, gist, f"{named} is neutral, where the usual one {usual} a review")
    detail = f"{named} is {_level(term)}"
    if not is_against:
        looks = "harmless" if prior.log_odds < 0 else "less suspicious than most"
        return Reason(term, f"{subject} itself looks {looks}", detail)
    behaviours = distinct_behaviours(explanation, kind)[:_MOST_NAMED_BEHAVIOURS]
    return Reason(term, f"{subject} itself looks suspicious", detail, join_with_and(behaviours))


def _learned_prior_reason(term: pb.Term, explanation: pb.Explanation) -> Reason:
    """This prior holds the account's and the product's features too, so it names features."""
    features = learned_reasons(explanation, against=term.versus_typical > 0)
    deciding = [feature.text for feature in features if not feature.is_shared]
    named = [feature.text for feature in features[:_MOST_NAMED_LEARNED_FEATURES]]
    return Reason(
        term,
        gist=f"of {deciding[0]}" if deciding else "of its learned prior",
        detail=f"its learned prior, {format_probability(term.probability)}, is {_level(term)}",
        behaviour=join_with_and(named),
        is_shared=bool(features) and not deciding,
    )


def _history_reason(term: pb.Term, explanation: pb.Explanation) -> Reason:
    other_count = explanation.features.reviewer_degree - 1
    others = f"the account's {counted(other_count, 'other review')}"
    vouch, look = ("vouches", "looks") if other_count == 1 else ("vouch", "look")
    is_against, looks_like_spam = term.versus_typical > 0, term.log_odds >= NEGLIGIBLE_LOG_ODDS
    if not other_count:
        role = "vouch for" if is_against else "count against"
        detail = f"the account has no other review to {role} it"
        is_shared = explanation.verdict.max_reviewer_degree == 1
        return Reason(term, "its account has no history", detail, is_shared=is_shared)
    if abs(term.log_odds) < NEGLIGIBLE_LOG_ODDS:
        role = "vouch for" if is_against else "count against"
        gist = f"its account's history does not {role} it"
        detail = f"{others} {'does' if other_count == 1 else 'do'} not {role} it"
    elif is_against and looks_like_spam:
        gist, detail = "its account's history looks like spam", f"{others} {look} like spam"
    elif is_against:
        gist = "its account has little history to vouch for it"
        detail = f"{others} {vouch} for it, but less than is usual"
    elif looks_like_spam:
        gist = "its account's history looks less like spam than most"
        detail = f"{others} {look} less like spam than is usual"
    else:
        gist, detail = "its account's history vouches for it", f"{others} {vouch} for it"
    return Reason(term, gist, detail)


def _link_reason(term: pb.Term, explanation: pb.Explanation) -> Reason:
    """Words the message of the product, or of a link of any further kind."""
    noun = terms.link_noun(term.kind)
    subject = f"the {noun}"
    if count := review_count(explanation, term.kind):
        others = counted(count - 1, "other review") if count > 1 else "no other review"
        subject += f", with {others},"
    if abs(term.log_odds) < NEGLIGIBLE_LOG_ODDS:
        role = "vouch for" if term.versus_typical > 0 else "count against"
        gist = detail = f"does not {role} it, unlike the usual one"
    elif term.versus_typical < 0:
        gist = detail = "looks more trustworthy than most"
    elif term.log_odds < 0:
        gist, detail = "vouches for it less than most do", "vouches for it less than is usual"
    else:
        gist = "looks suspicious"
        detail = "looks like a target of spam" if term.kind == terms.PRODUCT else gist
    return Reason(term, f"its {noun} {gist}", f"{subject} {detail}")


def _absent_links_reason(term: pb.Term, _explanation: pb.Explanation) -> Reason:
    role = "vouch for" if term.versus_typical > 0 else "count against"
    text = f"it lacks links that, on average, {role} other reviews"
    return Reason(term, text, text)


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
