"""What callers feel of routine operations. Every flag has its default, and all is on loopback."""

import time
from collections.abc import Callable

from benchmarks.harness import Bench, remark, timed
from graphexp import Client
from tests.support.replicas import Replicas
from tests.support.servers import events, running, scrape, stopped
from tests.support.tools import await_more, eventually, free_port, repeating
from tests.support.topologies import SentinelGroup

_ALLOWED = "The time allowed"


def routine(bench: Bench) -> None:
    folder = bench.folder()
    flags = ["--max-audits", 10_000]
    settings = {"worker_count": 1, "metrics_port": 0, "port": free_port(), "service_flags": flags}
    with (
        SentinelGroup(folder, "valkey") as group,
        running(bench.yelpchi, folder, redis=group.url, **settings) as stack,
        Replicas(stack) as replicas,
        Client(replicas.address) as client,
    ):
        review_id = bench.yelpchi.ids_of([0])[0]

        def explain() -> None:
            client.explain(review_id)

        def served_by_newest() -> float:
            port = events(stack, "listening")[-1]["metrics_port"]
            return scrape(port, "graphexp_requests_total", method="Explain")

        explain()  # The connection is new, so this is the longest that a replica can wait.
        second_host = replicas.add()
        waited = timed(
            lambda: eventually(lambda: explain() or served_by_newest(), 120, longest_pause=0.02)
        )
        bench.compare("A new replica, until its first call", waited, _ALLOWED, 60, within=1)
        before = served_by_newest()
        for _ in range(1000):
            explain()
        remark(f"It then got {served_by_newest() - before:.0f} of 1,000 calls.")

        def freeze() -> None:
            with stopped(replicas.by_host[second_host]):
                time.sleep(12)

        def restart_in_turn() -> None:
            for old_host in list(replicas.by_host):
                replicas.add()
                replicas.retire(old_host)

        longest = _longest_call(explain, freeze)
        bench.compare(
            "The longest explain while a replica is frozen", longest, _ALLOWED, 10, within=1
        )
        longest = _longest_call(explain, restart_in_turn)
        bench.compare("The same, in a rolling restart", longest, _ALLOWED, 2, within=1)

        def submit() -> None:
            client.submit_audit(ids=[review_id])

        (usual,) = bench.seconds(submit)
        longest = _longest_call(submit, group.fail_over)
        bench.compare("The longest submit in a planned failover", longest, "A usual one", usual)


def _longest_call(call: Callable[[], None], operation: Callable[[], None]) -> float:
    with repeating(lambda _: timed(call)) as (durations,):
        await_more(durations)
        operation()
        await_more(durations, count=50)
    return max(durations)
