"""Lists the reviews behind a figure of the running audit."""

from graphexp.engine.audit.running.selections import Arrivals, select_arrivals
from graphexp.engine.audit.running.window import RunningAudit
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot.review_lists import REVIEWS_PER_PAGE
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.live_log.log import EventLog
from graphexp_service.core.backend import Backend
from graphexp_service.core.live.past_events import events_between, reviews_among


async def ids_of_arrivals(
    backend: Backend, wanted: Arrivals, page: int | None = None
) -> tuple[list[str], int]:
    """Return the ids of one page or else of all, the latest first, and the number on all pages."""
    live = backend.require_live()
    window, start, snapshot = live.window.journal(), live.window.start, backend.snapshot

    def read(redis: RedisConnection) -> tuple[list[str], int]:
        selected = select_arrivals(RunningAudit(window, snapshot), wanted)
        listed = (
            selected.slice((page - 1) * REVIEWS_PER_PAGE, REVIEWS_PER_PAGE) if page else selected
        )
        if listed.is_empty():
            return [], len(selected)
        # Only the parts of the log from the earliest of them to the latest are read.
        positions = listed["position"].to_numpy()
        first, last = window.part_positions.searchsorted([positions.min(), positions.max()])
        after = int(window.part_positions[first - 1]) if first else start
        log, ledger = EventLog(redis, backend.keys), Ledger(backend.snapshots.path)
        events = events_between(log, ledger, after, int(window.part_positions[last]))
        digests = listed["review"].to_list()
        found = {digest: review.review_id for digest, review in reviews_among(events, digests)}
        return [found[digest] for digest in digests if digest in found], len(selected)

    return await backend.with_redis_and_disk(read)
