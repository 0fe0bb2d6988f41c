"""Whole audits, in process and through the queue."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from benchmarks.harness import Bench, amount, row
from graphexp import Client, Snapshot, run_audit
from graphexp.common.options import SearchOptions
from graphexp.engine.search import best_trees
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.launcher.stack import Stack


@contextmanager
def served(snapshot: Snapshot, workers: int = 2) -> Iterator[tuple[Stack, Client]]:
    with (
        Stack(snapshot=snapshot.path, worker_count=workers, log_level="error") as stack,
        Client(stack.address) as client,
    ):
        client.explain(snapshot.index.id_of(0))
        yield stack, client


def audit(bench: Bench) -> None:
    snapshot = bench.yelp_sized(1)
    targets = snapshot.default_targets()
    whole, kernels = bench.seconds(
        partial(run_audit, snapshot, threads=1),
        partial(best_trees, snapshot, targets, SearchOptions()),
    )
    bench.compare(
        "Audit at YelpZip size, one thread, report included",
        whole,
        "its search kernel",
        kernels,
        within=2,
    )
    row("That audit's reviews a second per core", f"{len(targets) / whole:,.0f}")

    with served(bench.yelpchi) as (_, client):
        _beside_in_process(bench, "YelpChi", bench.yelpchi, client, None)
    with served(snapshot) as (stack, two), served(snapshot, 1) as (_, one):
        _beside_in_process(bench, "YelpZip size", snapshot, two, 1.5)
        with closing(RedisConnection(RedisAddress(stack.redis_url))) as connection:
            fast, slow = bench.medians(partial(_search_seconds, two), partial(_search_seconds, one))
            keys = connection.call("KEYS", Keys().audit(next(two.list_audits()).audit_id) + "*")
            stored = sum(connection.call("MEMORY", "USAGE", key, "SAMPLES", 0) for key in keys)
        bench.compare("That audit's search on 2 workers", fast, "on 1", slow, faster=1.7)
    on_disk = sum(path.stat().st_size for path in snapshot.path.iterdir())
    row("A snapshot on disk, per review", amount(on_disk / len(targets), "B"))
    row("An audit in Redis, per review", amount(stored / len(targets), "B"))


def _beside_in_process(
    bench: Bench, name: str, snapshot: Snapshot, client: Client, within: float | None
) -> None:
    near = partial(run_audit, snapshot, threads=2)
    assert client.run_audit() == near()
    queued, direct = bench.seconds(client.run_audit, near)
    bench.compare(
        f"Audit of {name} through gRPC, 2 workers",
        queued,
        "in process, 2 threads",
        direct,
        within=within,
    )


def _search_seconds(client: Client) -> float:
    """From submitting until every row is stored, as a caller who polls sees it."""
    started, queued = time.perf_counter(), client.submit_audit()
    while client.get_audit(queued.audit_id).completed < queued.targets:
        time.sleep(0.03)
    seconds = time.perf_counter() - started
    client.wait_for_audit(queued.audit_id)
    return seconds
