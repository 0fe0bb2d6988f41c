"""ListCampaigns. A worker finds the campaigns, and the service applies the store's dismissals."""

import asyncio
import time
from itertools import accumulate

from graphexp.engine.campaigns import states
from graphexp.errors import DeadlineError
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend, FoundCampaigns
from graphexp_service.core.call import Call
from graphexp_service.core.explaining import look_up

_MOST_BYTES = 4_000_000  # gRPC clients accept 4 MiB by default. The rest is for the framing.
_DEFAULT_WAIT_SECONDS = 30
_PAUSE_SECONDS = 0.25
_KEPT_SECONDS = 60  # After Redis has lost events, a position may stand for other ones.


async def list_campaigns(
    backend: Backend, request: pb.ListCampaignsRequest, call: Call
) -> pb.ListCampaignsResponse:
    states.check_request(request)
    found = await all_campaigns(backend, call, request.min_position)
    dismissed = await backend.on_disk(backend.dismissals.reviews)
    return await asyncio.to_thread(lambda: _cut_to_fit(states.select(found, request, dismissed)))


async def all_campaigns(
    backend: Backend, call: Call, min_position: int = 0, *, stale_seconds: float = 0
) -> pb.ListCampaignsResponse:
    """As a worker has found them, without dismissals. Other calls share it, so do not change it.

    An answer that is under `stale_seconds` old will do, even if there have been events since.
    """
    newest = await backend.position_to_reflect(min_position)
    snapshot_id, kept = backend.snapshot.id, backend.found_campaigns
    if kept and kept.snapshot_id == snapshot_id and kept.response.position >= min_position:
        lasts = _KEPT_SECONDS if kept.response.position == newest else stale_seconds
        if backend.live is None or time.monotonic() - kept.asked_at < lasts:
            return kept.response
    asked_at = time.monotonic()
    found = await _once_reached(backend, call, min_position if backend.live else 0)
    backend.found_campaigns = FoundCampaigns(snapshot_id, asked_at, found)
    return found


async def _once_reached(backend: Backend, call: Call, position: int) -> pb.ListCampaignsResponse:
    """A worker looks for campaigns a moment after it has applied the events."""
    deadline = call.deadline or time.monotonic() + _DEFAULT_WAIT_SECONDS
    while True:
        answer = await look_up(backend, "campaigns", {}, call, position)
        found = await asyncio.to_thread(pb.ListCampaignsResponse.FromString, answer)
        if found.position >= position:
            return found
        if time.monotonic() + _PAUSE_SECONDS > deadline:
            raise DeadlineError(
                f"The search for campaigns has reached position {found.position}, and not yet "
                f"{position}. Ask again, or give a lower min_position."
            )
        with backend.waiting_for_campaigns.holding():
            await asyncio.sleep(_PAUSE_SECONDS)
        backend.refuse_if_draining()


def _cut_to_fit(response: pb.ListCampaignsResponse) -> pb.ListCampaignsResponse:
    """The first always stays, or no caller could get past it."""
    sizes = accumulate(campaign.ByteSize() for campaign in response.campaigns)
    fitting = sum(size <= _MOST_BYTES for size in sizes)
    del response.campaigns[max(fitting, 1) :]
    return response
