"""A graph's campaigns as of one position."""

import math
from collections.abc import Sequence, Set
from functools import cached_property
from typing import NamedTuple

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.campaigns.merging import Merged, merge
from graphexp.engine.campaigns.names import Names
from graphexp.engine.decisions.standings import Standings
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.signals.signal import Signal
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_QUIET_SECONDS = 28 * SECONDS_PER_DAY


class _Targets(NamedTuple):
    """What the decisions on one campaign are looked up by."""

    present: list[tuple[str, int, int]]
    """Each review's id, and the digests of that and of its account."""
    removed: list[int]


class Found:
    """It never changes, so any thread may read it. The arguments are as in `merge`."""

    def __init__(
        self, signals: Sequence[Signal], names: Names | None, removed: Set[str] = frozenset()
    ) -> None:
        self._merged = merge(signals, removed)
        self.campaigns = [merged.campaign for merged in self._merged]
        if names:
            names.give(self.campaigns)
        self.mentions: dict[str, bytes] = {}
        """By the id of each review in a campaign, the serialised field of its `Explanation`."""
        for campaign in self.campaigns:
            self.mentions.update(dict.fromkeys(campaign.review_ids, _mention_of(campaign)))
        self._last_times = {
            product: campaign.end
            for campaign in sorted(self.campaigns, key=lambda each: each.end)
            for product in campaign.product_ids
        }

    def is_under_way(self, product_id: str, time: float) -> bool:
        """Whether a campaign on this product has had a review in the weeks before this time."""
        return time - self._last_times.get(product_id, -math.inf) < _QUIET_SECONDS

    def listed(
        self, snapshot: Snapshot, standings: Standings, position: int
    ) -> pb.ListCampaignsResponse:
        """Return all of them, with what is decided of their reviews."""
        response = pb.ListCampaignsResponse(
            campaigns=self.campaigns,
            total=len(self.campaigns),
            note=_note_on(snapshot),
            position=position,
        )
        decisions = standings.decisions
        for campaign, (present, removed) in zip(response.campaigns, self._targets, strict=True):
            for review_id, review, account in present:
                decision = decisions.get(("review", review)) or decisions.get(("reviewer", account))
                if decision is None:
                    campaign.open_review_ids.append(review_id)
                elif decision.spam:
                    campaign.spam_reviews += 1
                else:
                    campaign.genuine_reviews += 1
            for review in removed:
                if (decision := decisions.get(("review", review))) and decision.spam:
                    campaign.removed_spam_reviews += 1
        return response

    @cached_property
    def _targets(self) -> list[_Targets]:
        return list(map(_targets_of, self._merged))


def _targets_of(merged: Merged) -> _Targets:
    return _Targets(
        [
            (each.review_id, id_digest(each.review_id), id_digest(each.reviewer_id))
            for each in merged.members
        ],
        [*(each.digest for each in merged.gone), *map(id_digest, merged.removed_since)],
    )


def _mention_of(campaign: pb.Campaign) -> bytes:
    summary = pb.CampaignSummary(
        id=campaign.id,
        kind=campaign.kind,
        score=campaign.score,
        reason=campaign.reason,
        reviews=len(campaign.review_ids),
    )
    return pb.Explanation(campaign=summary).SerializeToString()


def _note_on(snapshot: Snapshot) -> str:
    if not snapshot.is_review_network:
        return "Campaigns are made of reviews, and this graph has none."
    columns = snapshot.table_columns("reviews")
    missing = [f"{name}s" for name in ("rating", "time") if name not in columns]
    if not missing:
        return ""
    return (
        f"The reviews have no {' or '.join(missing)}, so bursts and lockstep cannot be found. "
        "Build from a table that has a rating and a time for each review."
    )
