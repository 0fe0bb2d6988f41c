"""Gives each review of a sample to one person at a time, whichever replica they reach."""

from collections.abc import Sequence

from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.runtime.labelling.answers import Analyst

LEASE_SECONDS = 600

_LEASE = Script("live/lease_review")


def lease(
    redis: RedisConnection,
    keys: Keys,
    sample_id: str,
    analyst: Analyst,
    places: Sequence[int],
    *,
    seconds: int = LEASE_SECONDS,
) -> int | None:
    """Lease one of the places: one that the analyst holds already, or else the first that is free.

    An answer ends no lease, since another replica may still take its review for unanswered.
    """
    leases = {"leases": keys.review_leases(sample_id)}
    return redis.run(_LEASE, leases, holder=analyst.browser, seconds=seconds, places=list(places))
