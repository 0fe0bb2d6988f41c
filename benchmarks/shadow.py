"""What one shadow costs of the ingest rate, on YelpZip with a detector that is tuned on it."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks import yelpzip
from benchmarks.harness import Bench, remark
from benchmarks.yelpzip import copy_of_store, served_live
from graphexp import NewReview, Snapshot, build_reviews, tune
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.head import read_head
from graphexp.runtime.live_log.shadow_board import ShadowBoard

_EVENTS = 150_000  # With the default settings, that brings one compaction.
_TUNED_ON = 100_000
_MOST_ROUNDS = 2
_PATIENCE_SECONDS = 300


def shadow(bench: Bench) -> None:
    if bench.data is None:
        remark("shadow: skipped, since it needs YelpZip; give --data.")
        return
    reviews, tuned = yelpzip.read_reviews(bench), bench.folder()
    older, events = reviews[:-_EVENTS], yelpzip.events_of(reviews[-_EVENTS:])
    tune(build_reviews(older[-_TUNED_ON:], out=bench.folder()), out=tuned)
    snapshot = yelpzip.build_store(bench, older)
    rounds = [
        [_ingest(bench, snapshot, events, file) for file in (None, tuned / "most-caught.json")]
        for _ in range(min(bench.repeats, _MOST_ROUNDS))
    ]
    alone, beside = np.median(rounds, axis=0) / len(events)
    untils = "the serving graph has applied it", "the compaction and the shadow have ended too"
    for until, with_shadow, without in zip(untils, beside, alone, strict=True):
        work = f"An event with one shadow, until {until} ({1 / with_shadow:,.0f} a second)"
        baseline = f"without a shadow ({1 / without:,.0f} a second)"
        bench.compare(work, with_shadow, baseline, without, within=2)


def _ingest(
    bench: Bench, snapshot: Snapshot, events: list[NewReview], detector: Path | None
) -> tuple[float, float]:
    """Return the seconds until the events are applied, and until all work on them has ended."""
    with (
        served_live(copy_of_store(bench, snapshot)) as (stack, client),
        closing(RedisConnection(RedisAddress(stack.redis_url))) as redis,
    ):

        def is_idle() -> bool:
            head, shadows = read_head(redis, Keys()), ShadowBoard(redis, Keys()).read().values()
            assert head and not any(each.problem for each in shadows)
            reached = [head.published, *(each.position for each in shadows)]
            is_served = head.compaction is None and len(shadows) == bool(detector)
            return is_served and min(reached) == head.position

        if detector:
            client.add_shadow(detector)
        client.ingest(events[0])
        _wait_until(is_idle)
        started = time.perf_counter()
        assert client.ingest(events[1:]).accepted == len(events) - 1
        client.live_status(wait=True)
        applied = time.perf_counter() - started
        _wait_until(lambda: client.get_snapshot().position > 0 and is_idle())
        return applied, time.perf_counter() - started


def _wait_until(is_done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not is_done():
        assert time.monotonic() < deadline, "the compaction or the shadow has not caught up"
        time.sleep(0.05)
