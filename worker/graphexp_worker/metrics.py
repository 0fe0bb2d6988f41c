"""The worker's Prometheus metrics. No label holds a caller's text."""

import threading
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

import numpy as np
from prometheus_client import REGISTRY, Counter, Histogram
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.engine.graph.arrays import Floats
from graphexp.runtime.daemon.monitoring import LATENCY_BUCKETS
from graphexp.runtime.job_queue.connection.keys import Queue
from graphexp_worker.outcome import Outcome

_DISTANCE_BUCKETS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)

_JOBS = Counter("graphexp_worker_jobs_total", "Jobs by how they ended.", ["queue", "outcome"])
_RECLAIMED = Counter("graphexp_worker_reclaimed_total", "Jobs taken over or retried.", ["queue"])
_SECONDS = Histogram(
    "graphexp_worker_batch_seconds",
    "Time spent on each batch of jobs.",
    ["queue"],
    buckets=LATENCY_BUCKETS,
)
_KEEPER_FAILURES = Counter(
    "graphexp_keeper_failures_total",
    "Failed attempts to archive, compact or run a shadow.",
    ["step"],
)
# Every series exists from the start, since a rate cannot see a first increase otherwise.
JOBS = {(queue, outcome): _JOBS.labels(queue, outcome) for queue in Queue for outcome in Outcome}
RECLAIMED = {queue: _RECLAIMED.labels(queue) for queue in Queue}
SECONDS = {queue: _SECONDS.labels(queue) for queue in Queue}
KEEPER_FAILURES = {
    step: _KEEPER_FAILURES.labels(step) for step in ("archive", "compaction", "shadow")
}


class DistanceHistogram(Collector):
    """A histogram that takes whole arrays; the library's takes one value a call."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts = {queue: [0] * (len(_DISTANCE_BUCKETS) + 1) for queue in Queue}
        self._sums = dict.fromkeys(Queue, 0.0)

    def observe(self, queue: Queue, distances: Floats) -> None:
        if len(distances) == 1:  # For one explain, numpy's overhead would show in the latency.
            distance = distances.item()
            with self._lock:
                self._counts[queue][bisect_left(_DISTANCE_BUCKETS, distance)] += 1
                self._sums[queue] += distance
            return
        buckets = np.searchsorted(_DISTANCE_BUCKETS, distances)
        counts = np.bincount(buckets, minlength=len(_DISTANCE_BUCKETS) + 1)
        total = distances.sum()
        with self._lock:
            self._counts[queue] = (self._counts[queue] + counts).tolist()
            self._sums[queue] += total

    def collect(self) -> Iterator[Metric]:
        totals = CounterMetricFamily(
            "graphexp_explanations", "Targets explained.", labels=["queue"]
        )
        histogram = HistogramMetricFamily(
            "graphexp_explanation_distance", "The best tree's distance.", labels=["queue"]
        )
        bounds = [*map(str, _DISTANCE_BUCKETS), "+Inf"]
        with self._lock:
            for queue in Queue:
                cumulative = list(accumulate(self._counts[queue]))
                totals.add_metric([queue], cumulative[-1])
                histogram.add_metric(
                    [queue], list(zip(bounds, cumulative, strict=True)), self._sums[queue]
                )
        yield from (totals, histogram)


DISTANCES = DistanceHistogram()
REGISTRY.register(DISTANCES)
