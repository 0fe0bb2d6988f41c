"""The paper's curves over pruning rate and cores."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from benchmarks.paper.data import Dataset
from benchmarks.paper.methods import GE_G_1, GE_G_3, GE_L
from benchmarks.paper.plan import Plan, Row
from graphexp.options import SearchOptions
from graphexp.search import best_trees

_CHUNKS_PER_THREAD = 16  # Hubs make some chunks slow; many small ones keep every thread busy.


def by_pruning_rate(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    """A rate of 0 is the default search, which prunes without loss."""
    snapshot = dataset.snapshot
    targets = dataset.targets(snapshot, plan.targets)
    for rate in plan.rates:
        run = partial(best_trees, snapshot, targets, SearchOptions(beam=1, prune=rate))
        yield {
            "dataset": dataset.name,
            "pruning_rate": rate,
            "targets": len(targets),
            "mean_distance": run().distances.mean(),
            "seconds": min(_seconds(run) for _ in range(plan.repeats)),
        }


def by_cores(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    """The kernels release the GIL, so threads share the targets."""
    snapshot = dataset.snapshot
    targets = dataset.targets(snapshot, plan.targets)
    searches = {
        GE_L: SearchOptions(method="ge-l", beam=1),
        GE_G_1: SearchOptions(beam=1),
        GE_G_3: SearchOptions(beam=3),
    }
    for method, options in searches.items():
        run, times = partial(best_trees, snapshot, options=options), []
        run(targets[:1])  # Compiles.
        for threads in range(1, cores() + 1):
            chunks = np.array_split(targets, threads * _CHUNKS_PER_THREAD)
            with ThreadPoolExecutor(threads) as pool:
                spread = partial(_spread, pool, run, chunks)
                times.append(min(_seconds(spread) for _ in range(plan.repeats)))
            yield {
                "dataset": dataset.name,
                "method": method,
                "threads": threads,
                "targets": len(targets),
                "seconds": times[-1],
                "speed_up": times[0] / times[-1],
            }


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _spread(pool: ThreadPoolExecutor, run: Callable[..., object], chunks: list[object]) -> None:
    list(pool.map(run, chunks))


def _seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start
