"""The paper's curves over pruning rate and cores."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from timeit import timeit

import numpy as np

from benchmarks.paper.data import Dataset
from benchmarks.paper.methods import GE_G_1, GE_G_3, GE_L
from benchmarks.paper.plan import Plan, Row
from graphexp.common.options import SearchOptions
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.search import best_trees

_CHUNKS_PER_THREAD = 16  # Hubs make some chunks slow; many small ones keep every thread busy.


def by_pruning_rate(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    """A rate of 0 is the default search, which prunes without loss."""
    snapshot = dataset.snapshot
    targets = dataset.targets(snapshot, plan.targets)
    options = [SearchOptions(beam=1, prune=rate) for rate in plan.rates]
    runs = [partial(best_trees, snapshot, targets, each) for each in options]
    distances = [run().distances.mean() for run in runs]
    times = _fastest(runs, plan.repeats, time.process_time)
    for rate, distance, seconds in zip(plan.rates, distances, times, strict=True):
        yield {
            "dataset": dataset.name,
            "pruning_rate": rate,
            "targets": len(targets),
            "mean_distance": distance,
            "seconds": seconds,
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
        search = partial(best_trees, snapshot, options=options)
        search(targets[:1])  # Compiles.
        runs = [partial(_spread, search, targets, threads) for threads in range(1, _cores() + 1)]
        times = _fastest(runs, 3 * plan.repeats, time.perf_counter)  # These runs are short.
        for threads, seconds in enumerate(times, start=1):
            yield {
                "dataset": dataset.name,
                "method": method,
                "threads": threads,
                "targets": len(targets),
                "seconds": seconds,
                "speed_up": times[0] / seconds,
            }


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _spread(search: Callable[[Indices], object], targets: Indices, threads: int) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(search, np.array_split(targets, threads * _CHUNKS_PER_THREAD)))


def _fastest(
    runs: Sequence[Callable[[], object]], repeats: int, clock: Callable[[], float]
) -> list[float]:
    """Each run's least time. They take turns, so that a slow spell hits all alike."""
    rounds = [[timeit(run, timer=clock, number=1) for run in runs] for _ in range(repeats)]
    return np.min(rounds, axis=0).tolist()
