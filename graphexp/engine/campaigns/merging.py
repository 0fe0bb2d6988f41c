"""Merges signals that overlap into campaigns."""

from collections import Counter, defaultdict
from collections.abc import Sequence, Set
from itertools import combinations
from typing import NamedTuple

from graphexp.common.formatting import shorten
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.signals.signal import ITS_PRODUCT, Member, Signal, in_order
from graphexp.v1 import audit_pb2 as pb

MOST_SIGNALS = 10
"""A campaign lists this many, and as many other ids."""

_LEAST_SHARED_ACCOUNTS = 2
_LEAST_SHARE_OF_ACCOUNTS = 1 / 3  # Of the smaller of two signals.
_MOST_SIGNALS_OF_ACCOUNT = 64  # Among more, one account joins none, which would be quadratic.


class Digests(NamedTuple):
    """Those of the ids of a review and of its account, which outlast its removal."""

    review: int
    account: int


class Merged(NamedTuple):
    campaign: pb.Campaign
    """It has nothing yet of decisions."""
    present: list[Digests]
    """One for each of its `review_ids`."""
    removed: list[Digests]
    removed_numbers: list[int]
    """The `Removed.number` of those that were removed before the snapshot."""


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
    accounts = list(map(_accounts_of, signals))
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


def _accounts_of(signal: Signal) -> set[int]:
    present = {id_digest(each.reviewer_id) for each in signal.members}
    return present | {each.account for each in signal.removed}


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
        (signal.anchor_kind, signal.anchor_id)
        for signal in signals
        if signal.anchor_kind != "product"
        and any(member.review_id not in removed for member in signal.members)
    )
    gone = {each for signal in signals for each in signal.removed}
    all_removed = [Digests(each.digest, each.account) for each in gone]
    all_removed += (_digests_of(member) for member in everyone if member.review_id in removed)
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
        removed_reviews=len(all_removed),
    )
    present = list(map(_digests_of, members))
    return Merged(campaign, present, all_removed, [each.number for each in gone])


def _digests_of(member: Member) -> Digests:
    return Digests(id_digest(member.review_id), id_digest(member.reviewer_id))


def _reason_of(signal: Signal, has_one_product: bool) -> str:
    if has_one_product or not signal.members:
        return signal.reason
    return signal.reason.replace(ITS_PRODUCT, f"product {shorten(signal.members[0].product_id)}")
