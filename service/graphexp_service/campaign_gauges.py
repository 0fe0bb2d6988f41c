"""The Prometheus gauges of the open campaigns. No label holds a caller's text."""

import time
from collections.abc import Iterator, Set
from typing import NamedTuple

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.common.campaigns import KINDS
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.campaigns.states import open_reviews_of
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.campaigns import all_campaigns
from graphexp_service.core.chores import repeat_chore

_NEW_SECONDS = SECONDS_PER_DAY


class _Open(NamedTuple):
    kind: str
    reviews: int
    score: float
    is_new: bool


class _Growth(NamedTuple):
    reviews: int
    time: float
    """When this service saw it appear or gain a review. 0 if it has not."""


class CampaignGauges(Collector):
    """They are 0 until a worker has answered, and keep their values while none does."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._open: list[_Open] = []
        self._growth: dict[str, _Growth] | None = None
        """By the campaign's id. None until the first answer, whose campaigns are the backlog."""

    async def keep_current(self) -> None:
        await repeat_chore("counting campaigns", self._refresh)

    def count(self, found: pb.ListCampaignsResponse, dismissed: Set[int], now: float) -> None:
        growth = {each.id: self._growth_of(each, now) for each in found.campaigns}
        still_open = []
        for campaign in found.campaigns:
            if reviews := open_reviews_of(campaign, dismissed):
                # The time of its last review outlasts a restart. Its growth covers reviews that
                # arrive late, or have no time.
                is_recent = campaign.HasField("end") and abs(now - campaign.end) < _NEW_SECONDS
                is_new = is_recent or now - growth[campaign.id].time < _NEW_SECONDS
                still_open.append(_Open(campaign.kind, len(reviews), campaign.score, is_new))
        self._growth, self._open = growth, still_open

    def collect(self) -> Iterator[Metric]:
        still_open = self._open
        counts = GaugeMetricFamily("graphexp_open_campaigns", "Open campaigns.", labels=["kind"])
        reviews = GaugeMetricFamily(
            "graphexp_open_campaign_reviews", "Their open reviews.", labels=["kind"]
        )
        for kind in KINDS:
            of_kind = [each for each in still_open if each.kind == kind]
            counts.add_metric([kind], len(of_kind))
            reviews.add_metric([kind], sum(each.reviews for each in of_kind))
        yield from (counts, reviews)
        yield GaugeMetricFamily(
            "graphexp_open_campaign_score",
            "The highest score of an open campaign.",
            value=max((each.score for each in still_open), default=0),
        )
        if self._backend.live:
            yield GaugeMetricFamily(
                "graphexp_new_campaign_score",
                "The highest score of one that has appeared or grown within a day.",
                value=max((each.score for each in still_open if each.is_new), default=0),
            )

    async def _refresh(self) -> None:
        backend = self._backend
        if backend.ready:
            found = await all_campaigns(backend, Call.begin())
            await backend.on_disk(
                lambda: self.count(found, backend.dismissals.reviews(), time.time())
            )

    def _growth_of(self, campaign: pb.Campaign, now: float) -> _Growth:
        reviews = len(campaign.review_ids) + campaign.removed_reviews
        if self._growth is None:
            return _Growth(reviews, 0)
        earlier = self._growth.get(campaign.id)
        return earlier if earlier and earlier.reviews >= reviews else _Growth(reviews, now)
