"""A graph's campaigns as of one position."""

import math
from collections.abc import Sequence, Set
from functools import cached_property

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.campaigns.merging import merge
from graphexp.engine.campaigns.names import Names
from graphexp.engine.decisions.standings import Standings
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.signals.signal import Signal
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_QUIET_SECONDS = 28 * SECONDS_PER_DAY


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
        for campaign, targets in zip(response.campaigns, self._targets, strict=True):
            for review_id, review, account in targets:
                decision = decisions.get(("review", review)) or decisions.get(("reviewer", account))
                if decision is None:
                    campaign.open_review_ids.append(review_id)
                elif decision.spam:
                    campaign.spam_reviews += 1
                else:
                    campaign.genuine_reviews += 1
        return response

    @cached_property
    def _targets(self) -> list[list[tuple[str, int, int]]]:
        """For each review of each campaign: its id, and the digests of that and of its account."""
        return [
            [(review, id_digest(review), id_digest(account)) for review, account, *_ in members]
            for _campaign, members, _removed in self._merged
        ]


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
