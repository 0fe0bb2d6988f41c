"""The live graph's speed and memory, on YelpZip with computed priors."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from benchmarks import yelpzip
from benchmarks.harness import Bench, amount, memory_of, remark, timed
from benchmarks.serving import explain_all, percentile
from benchmarks.yelpzip import NEVER_COMPACT, copy_of_store, served_live
from graphexp import Client, NewReview, Snapshot, build_reviews
from graphexp.common.events import event_to_proto
from graphexp.engine.live.graph import LiveGraph
from graphexp.runtime.launcher.valkey import await_valkey, start_valkey
from graphexp.v1 import log_pb2

_GIVEN_PRIORS = {"prior": 0.2, "reviewer_prior": 0.3, "product_prior": 0.4}
_CALLS = 500
_STREAMED = 20_000
_COMPACTIONS = 5
_COMPACTION_PATIENCE_SECONDS = 300


def live(bench: Bench) -> None:
    if bench.data is None:
        remark("live: skipped, since it needs YelpZip; give --data.")
        return
    older, newer = yelpzip.split(yelpzip.read_reviews(bench))
    snapshot, events = yelpzip.build_store(bench, older), yelpzip.events_of(newer)
    ids = older["review_id"].sample(_STREAMED, seed=0).to_list()
    rebuild = partial(build_reviews, newer[:1], base=snapshot, out=bench.folder())
    event, build = bench.medians(
        partial(_kernel_seconds, snapshot, events), partial(timed, rebuild)
    )
    beside = "`build --base` with one review, in process"
    bench.compare("One event in the kernel", event, beside, build, faster=100_000)
    given = [replace(event, **_GIVEN_PRIORS) for event in events]
    fixed = yelpzip.build_store(bench, older.with_columns(**_GIVEN_PRIORS))
    (event,) = bench.medians(partial(_kernel_seconds, fixed, given))
    bench.compare("The same, with every prior given", event, beside, build, faster=100_000)
    _throughput(bench, snapshot, events, ids)
    _latency(bench, snapshot, events, ids[:_CALLS], is_durable=True)
    _latency(bench, snapshot, events, ids[:_CALLS], is_durable=False)
    _overlay(bench, snapshot, events)
    _memory(bench, snapshot, events, ids)


def _kernel_seconds(snapshot: Snapshot, events: list[NewReview]) -> float:
    graph = LiveGraph(snapshot)
    serialised = (event_to_proto(event).SerializeToString() for event in events)
    _, translated = graph.translate(list(map(log_pb2.LoggedEvent.FromString, serialised)))
    return timed(partial(graph.run, translated)) / len(events)


def _ingest_until_applied(client: Client, events: list[NewReview]) -> None:
    receipt = client.ingest(events)
    assert receipt.accepted == len(events)
    client.live_status(wait=True)
    for _ in range(8):  # Workers take turns, so this waits for the slower one too.
        client.explain(events[-1].review_id)


def _throughput(bench: Bench, snapshot: Snapshot, events: list[NewReview], ids: list[str]) -> None:
    rounds = []
    for _ in range(bench.repeats):
        with served_live(copy_of_store(bench, snapshot), *NEVER_COMPACT) as (_, client):
            explain_all(client, ids[:1000])
            explaining = timed(partial(explain_all, client, ids)) / len(ids)
            ingesting = timed(partial(_ingest_until_applied, client, events)) / len(events)
            rounds.append((ingesting, explaining))
    ingesting, explaining = np.median(rounds, axis=0)
    work = f"IngestStream until applied, per event ({1 / ingesting:,.0f} a second)"
    beside = f"ExplainStream, per explanation ({1 / explaining:,.0f} a second)"
    bench.compare(work, ingesting, beside, explaining, faster=1)


@contextmanager
def redis_in_memory(bench: Bench) -> Iterator[str]:
    private = bench.folder()
    child, url = start_valkey(private, None)
    try:
        await_valkey(child, url, private)
        yield url
    finally:
        child.wait_or_kill(0)


def _latency(
    bench: Bench, snapshot: Snapshot, events: list[NewReview], ids: list[str], *, is_durable: bool
) -> None:
    """A Redis that syncs every write slows a plain Explain too, so both kinds are measured."""
    store, upcoming = copy_of_store(bench, snapshot), iter(events)
    with (
        redis_in_memory(bench) as url,
        served_live(store, *NEVER_COMPACT, redis=None if is_durable else url) as (_, client),
    ):

        def ingest_and_explain(review: NewReview) -> None:
            client.ingest(review)
            client.explain(review.review_id)

        both, screened, plain = bench.medians(
            lambda: percentile(ingest_and_explain, list(islice(upcoming, _CALLS)), 50),
            lambda: percentile(client.screen, list(islice(upcoming, _CALLS)), 50),
            partial(percentile, client.explain, ids, 50),
        )
    redis = "syncing each write" if is_durable else "in memory"
    work = f"Ingest one review and explain it, p50, Redis {redis}"
    bench.compare(work, both, "a plain Explain", plain, within=2.5)
    bench.compare(f"Screen, p50, Redis {redis}", screened, "a plain Explain", plain, within=2)


def await_compaction(client: Client, position: int) -> None:
    deadline = time.monotonic() + _COMPACTION_PATIENCE_SECONDS
    while client.get_snapshot().position < position:
        assert time.monotonic() < deadline, "no compaction has ended"
        time.sleep(0.2)


def _overlay(bench: Bench, snapshot: Snapshot, events: list[NewReview]) -> None:
    """The targets are the new reviews, whose neighbours are the likeliest to be in the overlay."""
    ids = [event.review_id for event in events[:: len(events) // _STREAMED]]
    compact_at_end = "--compact-events", len(events)
    with (
        served_live(copy_of_store(bench, snapshot), *NEVER_COMPACT) as (_, with_overlay),
        served_live(copy_of_store(bench, snapshot), *compact_at_end) as (_, compacted),
    ):
        clients = with_overlay, compacted
        for client in clients:
            _ingest_until_applied(client, events)
        await_compaction(compacted, len(events))
        singly = bench.medians(
            *(partial(percentile, client.explain, ids[::40], 50) for client in clients)
        )
        streamed = bench.seconds(*(partial(explain_all, client, ids) for client in clients))
    work, beside = "with a tenth of the graph in the overlay", "after compaction"
    bench.compare(f"Explain {work}, p50", singly[0], beside, singly[1], within=1.5)
    per_target = [seconds / len(ids) for seconds in streamed]
    bench.compare(f"ExplainStream {work}", per_target[0], beside, per_target[1], within=1.5)


def _memory(bench: Bench, snapshot: Snapshot, events: list[NewReview], ids: list[str]) -> None:
    count = len(events) // _COMPACTIONS
    series: dict[str, list[int]] = {"RssAnon": [], "VmRSS": []}
    store = copy_of_store(bench, snapshot)
    with served_live(store, "--compact-events", count, worker_count=1) as (stack, client):
        for start in range(0, _COMPACTIONS * count, count):
            position = client.ingest(events[start : start + count]).position
            await_compaction(client, position)
            explain_all(client, ids)
            for field, values in series.items():
                values.append(memory_of(stack.workers[0].process.pid, field))
    for name, values in zip(("private", "resident"), series.values(), strict=True):
        remark(f"{name}, after each compaction: {', '.join(amount(n, 'B') for n in values)}")
        work = f"A worker's {name} memory after five compactions"
        bench.compare(work, values[-1], "after the first", values[0], within=1.1, unit="B")
