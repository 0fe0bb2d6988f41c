"""WatchVerdicts: the changes that the workers have published, from any position that is kept."""

from collections.abc import AsyncGenerator, Iterator

from graphexp.errors import PositionError
from graphexp.runtime.live_log.changes import Page
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call

# With the longest ids, this stays under the 4 MiB that a gRPC client accepts by default.
_CHANGES_PER_RESPONSE = 1024


async def watch_verdicts(
    backend: Backend, request: pb.WatchVerdictsRequest, _call: Call
) -> AsyncGenerator[pb.WatchVerdictsResponse, None]:
    """Close the generator if the caller goes away."""
    live = backend.require_live()
    with backend.open_streams.holding():
        head = await live.refresh()
        after, remaining = head.published, 0
        if request.HasField("after"):
            after, remaining = request.after, request.remaining
        await live.check_reached(after)
        history = live.history
        page = await live.changes_after(after, remaining)  # This raises if they have expired.
        yield pb.WatchVerdictsResponse(position=max(after - 1, 0) if remaining else after)
        while True:
            if page.position >= after:
                if page.changes or page.position > after:
                    for response in _responses(_as_asked(page, request)):
                        yield response
                after, remaining = page.position, 0
            while live.published <= page.position and live.history == history:
                backend.refuse_if_draining()
                await live.wait_for_news(page.position)
            backend.refuse_if_draining()
            if live.history != history:
                raise PositionError(
                    "Redis has lost events, so changes that were sent may not hold. Run an audit "
                    "for the verdicts as they are, and watch after its position."
                )
            page = await live.changes_after(after, remaining)


def _as_asked(page: Page, request: pb.WatchVerdictsRequest) -> Page:
    """A promotion has its position to itself, so leaving it out changes no other's `remaining`."""
    if not request.HasField("promotions"):  # The watcher may know no other cause for a switch.
        for change in page.changes:
            if change.cause == "promotion":
                change.cause, change.cause_kind = "compaction", "promotion"
    elif not request.promotions:
        return page._replace(changes=[each for each in page.changes if each.cause != "promotion"])
    return page


def _responses(page: Page) -> Iterator[pb.WatchVerdictsResponse]:
    """There is always one, so that a caller learns how far it has got even if nothing changes."""
    for start in range(0, max(len(page.changes), 1), _CHANGES_PER_RESPONSE):
        end = start + _CHANGES_PER_RESPONSE
        is_last = end >= len(page.changes)
        position = page.position if is_last else page.changes[end].position - 1
        yield pb.WatchVerdictsResponse(changes=page.changes[start:end], position=position)
