"""Campaigns in words, which the terminal and the pages share. Users' text in them is printable."""

from graphexp.common.decision_words import day_text
from graphexp.common.formatting import counted, join_with_and, printable
from graphexp.v1 import audit_pb2 as pb

SCORE_NOTE = "A score of n means that chance would give as much once in 10^n graphs of this size."

_BURST_FEATURE = "burst_so_far"


def kind_name(kind: str) -> str:
    return printable(kind.replace("_", " "))


def score_text(score: float) -> str:
    return f"{score:,.1f}"


def status_text(campaign: pb.Campaign) -> str:
    """Says how large it is, when it was, and what moderators have done with it."""
    period, progress = _period_text(campaign), _progress_text(campaign)
    extent = f"{_size_text(campaign)}, {period}" if period else _size_text(campaign)
    status = f"{extent}; {progress}." if progress else f"{extent}."
    if removed := campaign.removed_reviews:  # They are in none of the counts before.
        status += f" {removed:,} more {'was' if removed == 1 else 'were'} removed."
    return status


def _size_text(campaign: pb.Campaign) -> str:
    """Returns words such as "15 reviews of 1 product by 15 accounts"."""
    return (
        f"{counted(len(campaign.review_ids), 'review')} of "
        f"{counted(len(campaign.product_ids), 'product')} by "
        f"{counted(len(campaign.reviewer_ids), 'account')}"
    )


def _period_text(campaign: pb.Campaign) -> str:
    """Returns words such as "from 3 to 5 May 2026". Empty in a graph without times."""
    if not campaign.HasField("start"):
        return ""
    first, last = day_text(campaign.start).split(), day_text(campaign.end).split()
    if first == last:
        return f"on {' '.join(last)}"
    # The year, and then the month, is named only once if both days share it.
    named = 1 if first[1:] == last[1:] else 2 if first[2] == last[2] else 3
    return f"from {' '.join(first[:named])} to {' '.join(last)}"


def _progress_text(campaign: pb.Campaign) -> str:
    """Says what moderators have done with its reviews. Empty while they have done nothing."""
    counts = {
        "decided as spam": campaign.spam_reviews,
        "decided as genuine": campaign.genuine_reviews,
        "dismissed": campaign.dismissed_reviews,
    }
    if not any(counts.values()):
        return ""
    counts = {"open": len(campaign.open_review_ids), **counts}
    return join_with_and([f"{count:,} {name}" for name, count in counts.items() if count])


def none_text(state: str) -> str:
    """Says that a request for campaigns of this state has found none."""
    if state == "all":
        return "No reviews look coordinated."
    return f"There is no {state or 'open or confirmed'} campaign."


def mention(explanation: pb.Explanation) -> str:
    """Names the campaign that a review is in. Empty if it is in none."""
    if not explanation.HasField("campaign"):
        return ""
    campaign = explanation.campaign
    text = (
        f"It is one of {counted(campaign.reviews, 'review')} in campaign {printable(campaign.id)}: "
        f"{printable(campaign.reason)} Being in a campaign did not move its belief."
    )
    if any(each.name == _BURST_FEATURE for each in explanation.learned_prior.features):
        text += " Its learned prior does weigh any burst that was under way when it arrived."
    return text
