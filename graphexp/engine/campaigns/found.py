"""A graph's campaigns as of one position."""

import math
from collections.abc import Mapping, Sequence, Set

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.campaigns.merging import Digests, merge
from graphexp.engine.campaigns.names import Names
from graphexp.engine.decisions.table import DecisionRow, Target
from graphexp.engine.signals.signal import Signal
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_QUIET_SECONDS = 28 * SECONDS_PER_DAY

Decisions = Mapping[Target, DecisionRow]
"""Those in force."""


class Found:
    """It never changes, so any thread may read it. `removed` is as in `merge`."""

    def __init__(
        self,
        signals: Sequence[Signal],
        names: Names | None,
        removed: Set[str] = frozenset(),
        *,
        asks_store: bool = True,
    ) -> None:
        self._merged = merge(signals, removed)
        self.campaigns = [merged.campaign for merged in self._merged]
        if names:
            names.give(self._merged, asks_store=asks_store)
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
        self, snapshot: Snapshot, decisions: Decisions, position: int
    ) -> pb.ListCampaignsResponse:
        """Return all of them, with what is decided of their reviews."""
        response = pb.ListCampaignsResponse(
            campaigns=self.campaigns,
            total=len(self.campaigns),
            note=_note_on(snapshot),
            position=position,
        )
        for campaign, merged in zip(response.campaigns, self._merged, strict=True):
            for review_id, digests in zip(campaign.review_ids, merged.present, strict=True):
                decided = _decided_spam(digests, decisions)
                if decided is None:
                    campaign.open_review_ids.append(review_id)
                elif decided:
                    campaign.spam_reviews += 1
                else:
                    campaign.genuine_reviews += 1
            campaign.removed_spam_reviews = sum(
                bool(_decided_spam(digests, decisions)) for digests in merged.removed
            )
        return response


def _decided_spam(digests: Digests, decisions: Decisions) -> bool | None:
    """Return what is decided of a review, or else of its account. None if nothing is."""
    row = decisions.get(("review", digests.review)) or decisions.get(("reviewer", digests.account))
    return row.spam if row else None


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
