"""Decisions and the standing of nodes, in words. Reasons, trees and the console share them.

Users' text in them is already printable. None of them holds the value of a link.
"""

from datetime import UTC, datetime

from graphexp.common.formatting import counted, printable, shorten
from graphexp.common.terms import REVIEW, REVIEWER, link_noun
from graphexp.v1 import audit_pb2 as pb

# `strftime` would follow the locale of the caller's program.
_MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July", "August", "September"),
    *("October", "November", "December"),
)
_LONGEST_REASON = 120


def day_text(unix_seconds: float) -> str:
    """Writes the day in UTC, as in "5 January 2027"."""
    day = datetime.fromtimestamp(unix_seconds, UTC)
    return f"{day.day} {_MONTHS[day.month - 1]} {day.year}"


def decided_briefly(decision: pb.Decision) -> str:
    return "decided as spam" if decision.spam else "decided as genuine"


def decided(decision: pb.Decision) -> str:
    """Returns words such as "decided as spam on 5 January 2027 by night-shift (bought reviews)"."""
    text = decided_briefly(decision)
    if decision.HasField("time"):
        text += f" on {day_text(decision.time)}"
    if decision.by:
        text += f" by {shorten(decision.by)}"
    if reason := " ".join(decision.reason.split()):
        cut = f"{reason[:_LONGEST_REASON]}…" if len(reason) > _LONGEST_REASON else reason
        text += f" ({printable(cut)})"
    if decision.HasField("expires"):
        text += f", until {day_text(decision.expires)}"
    return text


def decision_clause(decision: pb.Decision) -> str:
    """Says the same with its target, as in "account u3 was decided as spam on 5 January 2027"."""
    if decision.kind not in (REVIEW, REVIEWER):
        target = f"a shared {link_noun(decision.kind)}"
    elif decision.target_id:
        target = f"{link_noun(decision.kind)} {shorten(decision.target_id)}"
    else:
        target = "a review, since removed,"
    return f"{target} was {decided(decision)}"


def shared_by(link: pb.Standing) -> str:
    """Says who uses a link and what is known of them. It completes "its device is"."""
    if link.accounts == 1:
        return "used by one account alone"
    text = f"shared by {counted(link.accounts, 'account')}"
    newest = link.related[0] if link.related else None
    if link.exposed_accounts:
        count = "all" if link.exposed_accounts == link.accounts else f"{link.exposed_accounts:,}"
        text += f", {count} of which also use an incriminated link"
        return f"{text}, where {decision_clause(newest)}" if newest else text
    if not link.spam_accounts:
        return f"{text}, none of which is decided as spam"
    if not link.incriminated:
        return (
            f"{text}, with decisions for spam on {link.spam_accounts:,} and for genuine on "
            f"{link.genuine_accounts:,}, which is not enough"
        )
    if link.spam_accounts > 1 or newest is None:
        text += f", {link.spam_accounts:,} of them with a decision for spam"
        return f"{text}; most recently, {decision_clause(newest)}" if newest else text
    if newest.kind == REVIEWER:
        return f"{text}, one of which{_apposition(newest)} was {decided(newest)}"
    return f"{text}, one of which wrote a review{_apposition(newest)} that was {decided(newest)}"


def _apposition(decision: pb.Decision) -> str:
    return f" ({shorten(decision.target_id)})" if decision.target_id else ", since removed,"


def spam_reviews_clause(account: pb.Standing, *, of_its_review: bool) -> str:
    """Says that an account's reviews were decided as spam, in its own reason or in a review's."""
    count, newest = account.spam_reviews, account.related[0] if account.related else None
    if count > 1 or newest is None:
        other = "other review" if of_its_review else "review"
        owner = "by its account" if of_its_review else "of its own"
        text = f"{counted(count, other)} {owner} {'was' if count == 1 else 'were'} decided as spam"
        return f"{text}; most recently, {decision_clause(newest)}" if newest else text
    subject = "another review by its account" if of_its_review else "one of its reviews"
    return f"{subject}{_apposition(newest)} was {decided(newest)}"


def grounds_clause(standing: pb.Standing) -> str:
    """Names the decisions behind a review's account or link. Empty if none counts."""
    subject = f"its {link_noun(standing.kind)}"
    if standing.HasField("decision"):
        return f"{subject} was {decided(standing.decision)}"
    if standing.spam_reviews:
        return spam_reviews_clause(standing, of_its_review=True)
    return f"{subject} is {shared_by(standing)}" if standing.incriminated else ""


def is_in_prior(account: pb.Standing) -> bool:
    """Whether decisions for spam on an account's reviews may be in its prior, not its history.

    They are once a review is removed, and wherever they make the account certain.
    """
    present = sum(bool(decision.target_id) for decision in account.related)
    return account.incriminated or present < account.spam_reviews
