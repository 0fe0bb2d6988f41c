"""The worker's Prometheus metrics. No label holds a caller's text."""

import threading
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from prometheus_client import REGISTRY, Counter, Histogram
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.engine.model.arrays import Floats
from graphexp.runtime.daemon.monitoring import LATENCY_BUCKETS

QUEUES = ("explain", "audit")
OUTCOMES = ("done", "expired", "dropped", "stale", "failed", "set_aside")
_DISTANCE_BUCKETS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)

_JOBS = Counter("graphexp_worker_jobs_total", "Jobs by how they ended.", ["queue", "outcome"])
_RECLAIMED = Counter("graphexp_worker_reclaimed_total", "Jobs taken over or retried.", ["queue"])
_SECONDS = Histogram(
    "graphexp_worker_batch_seconds",
    "Time spent on each batch of jobs.",
    ["queue"],
    buckets=LATENCY_BUCKETS,
)
JOBS = {(queue, outcome): _JOBS.labels(queue, outcome) for queue in QUEUES for outcome in OUTCOMES}
RECLAIMED = {queue: _RECLAIMED.labels(queue) for queue in QUEUES}
SECONDS = {queue: _SECONDS.labels(queue) for queue in QUEUES}


class Distances(Collector):
    """A histogram that takes whole arrays; the library's takes one value a call."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts = {queue: np.zeros(len(_DISTANCE_BUCKETS) + 1, np.int64) for queue in QUEUES}
        self._sums = dict.fromkeys(QUEUES, 0.0)

    def observe(self, queue: str, distances: Floats) -> None:
        if len(distances) == 1:  # A lone explain is waiting, and numpy's set-up would show.
            distance = distances.item()
            with self._lock:
                self._counts[queue][bisect_left(_DISTANCE_BUCKETS, distance)] += 1
                self._sums[queue] += distance
            return
        buckets = np.searchsorted(_DISTANCE_BUCKETS, distances)
        counts, total = np.bincount(buckets, minlength=len(_DISTANCE_BUCKETS) + 1), distances.sum()
        with self._lock:
            self._counts[queue] += counts
            self._sums[queue] += total

    def collect(self) -> Iterator[Metric]:
        made = CounterMetricFamily("graphexp_explanations", "Targets explained.", labels=["queue"])
        spread = HistogramMetricFamily(
            "graphexp_explanation_distance", "The best tree's distance.", labels=["queue"]
        )
        bounds = [*map(str, _DISTANCE_BUCKETS), "+Inf"]
        with self._lock:
            for queue in QUEUES:
                running = self._counts[queue].cumsum().tolist()
                made.add_metric([queue], running[-1])
                spread.add_metric(
                    [queue], list(zip(bounds, running, strict=True)), self._sums[queue]
                )
        yield from (made, spread)


DISTANCES = Distances()
REGISTRY.register(DISTANCES)
