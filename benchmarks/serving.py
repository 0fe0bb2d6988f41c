"""Explains through the service. Every load is bounded, and aims at this run's own processes."""

import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TypeVar

import grpc
import numpy as np

from benchmarks.audits import served
from benchmarks.harness import Bench, amount, memory_of, remark, timed
from graphexp import Client
from graphexp.common.answers import raise_if_failed
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.jobs.status import read_status
from graphexp.runtime.launcher.child import Child

T = TypeVar("T")

_CALLS = 1000
_STREAMED = 20_000
_SEPARATE_RUNS = 5
_CALLS_IN_A_TURN = 400


def _ids(count: int, reviews: int = 67_395) -> list[str]:
    return [f"r{n}" for n in np.random.default_rng(0).integers(reviews, size=count)]


def percentile(call: Callable[[T], object], arguments: list[T], rank: float) -> float:
    return float(np.percentile([timed(partial(call, argument)) for argument in arguments], rank))


def explain_all(client: Client, ids: list[str]) -> None:
    for explanation in client.explain_stream(ids):
        raise_if_failed(explanation)


def single_explain(bench: Bench) -> None:
    """Each run has processes of its own, and must meet the target on its own."""
    for run in range(1, _SEPARATE_RUNS + 1):
        explain, bare = _beside_an_echo(bench)
        work = f"Explain, one at a time, p50, run {run} of {_SEPARATE_RUNS}"
        bench.compare(work, explain, "a bare gRPC echo", bare, within=3)


def _beside_an_echo(bench: Bench) -> list[float]:
    ids = _ids(_CALLS_IN_A_TURN)
    server = Child("echo", [sys.executable, Path(__file__).with_name("echo.py"), 600])
    try:
        with (
            grpc.insecure_channel(server.read_announcement()) as channel,
            served(bench.yelpchi) as (_, client),
        ):
            echo = channel.unary_unary("/Echo/Echo")
            return bench.medians(
                partial(percentile, client.explain, ids, 50),
                partial(percentile, lambda name: echo(name.encode()), ids, 50),
            )
    finally:
        server.wait_or_kill(0)


def latency(bench: Bench) -> None:
    ids, many = _ids(_CALLS), _ids(_STREAMED)
    with served(bench.yelpchi) as (_, client):
        stream, singly = bench.seconds(
            partial(explain_all, client, many), lambda: list(map(client.explain, ids))
        )
    work = f"ExplainStream, per explanation ({_STREAMED / stream:,.0f} a second)"
    bench.compare(work, stream / _STREAMED, "Explain, one at a time", singly / _CALLS, faster=10)
    _under_audit(bench)


def _under_audit(bench: Bench) -> None:
    snapshot = bench.yelp_sized(1)
    ids = _ids(2 * _CALLS, snapshot.kinds["review"])
    with served(snapshot) as (_, client):

        def busy() -> float:
            """Audits are kept queued throughout, so chunks and reports are both under way."""
            queued, times = [], []
            for start in range(0, len(ids), 100):
                queued = [audit for audit in queued if not client.get_audit(audit).expires_at]
                queued += [client.submit_audit().audit_id for _ in range(2 - len(queued))]
                times += [timed(partial(client.explain, name)) for name in ids[start : start + 100]]
            for audit in queued:
                client.wait_for_audit(audit)
            return float(np.percentile(times, 99))

        loaded, idle = bench.medians(busy, partial(percentile, client.explain, ids, 99))
    bench.compare("Explain during bulk audits, p99", loaded, "idle, p99", idle, within=5)


def startup(bench: Bench) -> None:
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    with served(bench.yelpchi) as (stack, _):
        command = [
            Path(sys.executable).with_name("graphexp"),
            "explain",
            "--server",
            stack.address,
            "r1",
        ]
        ours, bare = bench.seconds(
            partial(run, command),
            partial(run, [sys.executable, "-c", "import grpc"]),
            repeats=3 * bench.repeats,
        )
    bench.compare("`graphexp explain --server`", ours, "`python -c 'import grpc'`", bare, within=3)


def soak(bench: Bench) -> None:
    """A million explains: one in twenty singly, the rest in streams."""
    ids, memory = _ids(100_000), defaultdict(list)
    with (
        served(bench.yelpchi) as (stack, client),
        closing(RedisConnection(RedisAddress(stack.redis_url))) as connection,
    ):
        processes = {"service": stack.service, "worker": stack.workers[0], "Valkey": stack.valkey}
        for _ in range(10):
            explain_all(client, ids[5000:])
            for name in ids[:5000]:
                client.explain(name)
            for name, child in processes.items():
                memory[f"The {name} process's private memory"].append(memory_of(child.process.pid))
            memory["The memory that Valkey has in use"].append(
                read_status(connection, Keys()).memory
            )
    for name, series in memory.items():
        remark(f"{name}, every 100,000 explains: {', '.join(amount(n, 'B') for n in series)}")
        work = f"{name} after 1,000,000 explains"
        bench.compare(work, series[-1], "after 200,000", series[1], within=1.1, unit="B")
