"""Merges signals that overlap into campaigns."""

from collections import Counter, defaultdict
from collections.abc import Sequence, Set
from itertools import combinations
from typing import NamedTuple

from graphexp.common.formatting import shorten
from graphexp.engine.signals.signal import ITS_PRODUCT, Member, Removed, Signal, in_order
from graphexp.v1 import audit_pb2 as pb

MOST_SIGNALS = 10
"""A campaign lists this many, and as many other ids."""

_LEAST_SHARED_ACCOUNTS = 2
_LEAST_SHARE_OF_ACCOUNTS = 1 / 3  # Of the smaller of two signals.
_MOST_SIGNALS_OF_ACCOUNT = 64  # Among more, one account joins none, which would be quadratic.


class Merged(NamedTuple):
    campaign: pb.Campaign
    """It has nothing yet of decisions."""
    members: list[Member]
    """One for each of its `review_ids`."""
    gone: set[Removed]
    """Those that were removed before the snapshot."""
    removed_since: list[str]


def merge(signals: Sequence[Signal], removed: Set[str] = frozenset()) -> list[Merged]:
    """Return the campaigns, worst first. `removed` are members that have since left the graph.

    A review that two of them share by chance goes to the stronger.
    """
    signals = in_order(signals)
    taken: set[Member] = set()
    merged = []
    for group in _groups(signals):
        own = [signals[place] for place in group]
        members = {member for signal in own for member in signal.members} - taken
        taken |= members
        merged.append(_campaign_of(own, members, removed))
    return merged


def _groups(signals: Sequence[Signal]) -> list[list[int]]:
    """Signals are joined by a name, or by enough of their accounts."""
    leaders = list(range(len(signals)))

    def leader_of(place: int) -> int:
        while leaders[place] != place:
            leaders[place] = leaders[leaders[place]]
            place = leaders[place]
        return place

    def join(first: int, second: int) -> None:
        leaders[leader_of(second)] = leader_of(first)

    first_named: dict[str, int] = {}
    by_account = defaultdict(list)
    # A removed review stands in for its account, which is not known.
    accounts = [{*(each.reviewer_id for each in one.members), *one.removed} for one in signals]
    for place, signal in enumerate(signals):
        join(first_named.setdefault(signal.name, place), place)
        for account in accounts[place]:
            by_account[account].append(place)
    shared: Counter[tuple[int, int]] = Counter()
    for places in by_account.values():
        if 1 < len(places) <= _MOST_SIGNALS_OF_ACCOUNT:
            shared.update(combinations(places, 2))
    for (first, second), count in shared.items():
        smaller = min(len(accounts[first]), len(accounts[second]))
        if count >= max(min(_LEAST_SHARED_ACCOUNTS, smaller), _LEAST_SHARE_OF_ACCOUNTS * smaller):
            join(first, second)
    groups = defaultdict(list)
    for place in range(len(signals)):
        groups[leader_of(place)].append(place)
    return list(groups.values())


def _campaign_of(signals: list[Signal], everyone: set[Member], removed: Set[str]) -> Merged:
    """The signals come strongest first."""
    members = [member for member in everyone if member.review_id not in removed]
    members.sort(key=lambda each: (each.time is None, each.time or 0, each.review_id))
    times = [member.time for member in members if member.time is not None]
    products = Counter(member.product_id for member in members)
    has_one_product = len({member.product_id for member in everyone}) == 1
    told = {_reason_of(signal, has_one_product): signal for signal in reversed(signals)}
    strongest = sorted(told, key=lambda reason: -told[reason].score)[:MOST_SIGNALS]
    names = [signal.name for signal in sorted(signals, key=lambda each: (each.since, each.name))]
    name, *other_names = dict.fromkeys(names)
    links = (
        (each.anchor_kind, each.anchor_id) for each in signals if each.anchor_kind != "product"
    )
    gone = {each for signal in signals for each in signal.removed}
    removed_since = [member.review_id for member in everyone if member.review_id in removed]
    campaign = pb.Campaign(
        id=name,
        kind=told[strongest[0]].kind,
        review_ids=[member.review_id for member in members],
        reviewer_ids=dict.fromkeys(member.reviewer_id for member in members),
        product_ids=[product for product, _count in products.most_common()],
        start=min(times, default=None),
        end=max(times, default=None),
        score=signals[0].score,
        reason=strongest[0],
        signals=[
            pb.CampaignSignal(kind=told[each].kind, score=told[each].score, reason=each)
            for each in strongest
        ],
        links=[pb.CampaignLink(kind=kind, id=link) for kind, link in dict.fromkeys(links)],
        other_ids=other_names[:MOST_SIGNALS],
        removed_reviews=len(gone) + len(removed_since),
    )
    return Merged(campaign, members, gone, removed_since)


def _reason_of(signal: Signal, has_one_product: bool) -> str:
    if has_one_product or not signal.members:
        return signal.reason
    return signal.reason.replace(ITS_PRODUCT, f"product {shorten(signal.members[0].product_id)}")
