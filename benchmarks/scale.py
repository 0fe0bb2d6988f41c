"""How time and memory grow from YelpZip's size to ten times that, and the cost of starting."""

import json
import os
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.audits import served
from benchmarks.harness import Bench, amount, memory_of, row, timed
from benchmarks.reviews import YELPZIP
from graphexp import Client, build_reviews, datasets, run_audit
from graphexp.common.answers import raise_if_failed
from graphexp.runtime.launcher.stack import Stack

_PARTS = ("audit", "the build's user time", "the build's system time")
"""Shown to say where the time goes. They have no target of their own."""


def build(bench: Bench) -> None:
    """From a CSV file of ratings and dates, so priors are computed too. Each run is a process."""
    files = []
    for times in (10, 1):
        files.append(bench.folder() / "reviews.csv")
        sizes = {name: count * times for name, count in YELPZIP.items()}
        datasets.synthetic(**sizes, raw=True).reviews.write_csv(files[-1])
    rounds = [[_measure(file) for file in files] for _ in range(min(bench.repeats, 3))]
    for name in rounds[0][0]:
        large, small = (statistics.median(runs[at][name] for runs in rounds) for at in (0, 1))
        work, unit = (
            f"Ten times YelpZip, from raw reviews: {name}",
            "B" if "memory" in name else "s",
        )
        within = None if name in _PARTS else 12
        bench.compare(work, large, "YelpZip size", small, within=within, unit=unit)


def _measure(file: Path) -> dict[str, float]:
    started = time.perf_counter()
    warm = json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.scale", file]))
    return {**warm, "the whole process, start-up included": time.perf_counter() - started}


def _build_and_audit(file: Path) -> dict[str, float]:
    """Imports and the loading of kernels, which would flatter the ratio, are done beforehand."""
    small = datasets.synthetic(reviews=2000, reviewers=900, products=9, raw=True).reviews
    run_audit(build_reviews(small, out=file.with_name("warm")))
    started, before = time.perf_counter(), os.times()
    snapshot = build_reviews(file, out=file.with_name("snapshot"))
    built, memory = time.perf_counter() - started, memory_of(os.getpid(), "VmHWM")
    after = os.times()
    audited = timed(partial(run_audit, snapshot))
    return {
        "build": built,
        "the build's user time": after.user - before.user,
        "the build's system time": after.system - before.system,
        "audit": audited,
        "build and audit": built + audited,
        "the build's peak memory": memory,
        "peak memory of both": memory_of(os.getpid(), "VmHWM"),
    }


def worker(bench: Bench) -> None:
    with served(bench.yelp_sized(10), 1) as (large, _), served(bench.yelpchi, 1) as (small, _):

        def restart(stack: Stack) -> float:
            (child,) = stack.workers
            child.wait_or_kill(0)
            return timed(lambda: (child.start(), child.read_announcement()))

        slow, quick = bench.medians(partial(restart, large), partial(restart, small))
        most, least = (_memory_at_work(stack) for stack in (large, small))
    bench.compare(
        "A worker's time to ready at ten times YelpZip", slow, "on YelpChi", quick, within=1.3
    )
    bench.compare(
        "Its private memory after 20,000 explains", most, "on YelpChi", least, within=1.3, unit="B"
    )


def _memory_at_work(stack: Stack) -> int:
    with Client(stack.address) as client:
        reviews = client.get_snapshot().nodes["review"]
        for explanation in client.explain_stream(
            f"r{n * reviews // 20_000}" for n in range(20_000)
        ):
            raise_if_failed(explanation)
    return memory_of(stack.workers[0].process.pid)


def compile_time(bench: Bench) -> None:
    environment, table = (
        {**os.environ, "NUMBA_CACHE_DIR": str(bench.folder())},
        bench.folder() / "t",
    )
    datasets.synthetic(reviews=9, reviewers=3, products=3).reviews.write_csv(table)
    for name, words in (
        ("BP", ["-m", "graphexp", "build", "--reviews", table, "--out", bench.folder()]),
        ("all other kernels", ["-c", "import graphexp.engine.explaining as e; e.warm_up()"]),
    ):
        run = partial(
            subprocess.run,
            [sys.executable, *words],
            env=environment,
            capture_output=True,
            check=True,
        )
        first, cached = timed(run), timed(run)
        row(
            f"First run, compiling {name}",
            amount(first, "s"),
            "from the cache",
            amount(cached, "s"),
        )


if __name__ == "__main__":
    print(json.dumps(_build_and_audit(Path(sys.argv[1]))))
