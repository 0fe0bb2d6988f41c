"""Finds reviews of a live graph again, in its log, its ledger and its snapshots."""

from collections.abc import Collection
from functools import partial

from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.past_reviews import Reviews, find_past_reviews
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.live_log.log import EventLog
from graphexp_service.core.backend import Backend
from graphexp_service.core.live.past_events import segments_after


async def past_reviews(
    backend: Backend, admission: Admission, review_ids: Collection[str]
) -> Reviews:
    """Return reviews of a live graph as they came, removed ones too, as far as they are kept."""

    def find(redis: RedisConnection) -> Reviews:
        ledger = Ledger(backend.snapshots.path)
        later = partial(segments_after, EventLog(redis, backend.keys), ledger)
        return find_past_reviews(review_ids, admission, ledger, later)

    return await backend.with_redis_and_disk(find) if review_ids else {}
