"""The service's Prometheus metrics. No label holds a caller's text."""

from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

from prometheus_client import Counter, Histogram
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.monitoring import LATENCY_BUCKETS
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp_service.backend import Backend

SERVICE = pb.DESCRIPTOR.services_by_name["AuditService"]
METHODS = tuple(method.name for method in SERVICE.methods)

_REQUESTS = Counter("graphexp_requests_total", "Calls by gRPC status.", ["method", "status"])
_SECONDS = Histogram(
    "graphexp_request_seconds", "The length of calls.", ["method"], buckets=LATENCY_BUCKETS
)
SECONDS = {method: _SECONDS.labels(method) for method in METHODS}


@cache
def _requests(method: str, status: str) -> Counter:
    return _REQUESTS.labels(method, status)


def count_request(method: str, status: str) -> None:
    _requests(method if method in SECONDS else "other", status).inc()


for _method in METHODS:  # A rate needs its series to exist before the first failure.
    for _status in ("OK", "INTERNAL", *(kind.status for kind in GraphExpError.__subclasses__())):
        _requests(_method, _status)


class State(Collector):
    """Gauges, read from the backend's last look at Redis. Those unknown are absent, not zero."""

    def __init__(self, backend: "Backend") -> None:
        self._backend = backend

    def collect(self) -> Iterator[Metric]:
        backend, status = self._backend, self._backend.status
        snapshot = backend.snapshot
        yield _gauge(
            "ready", "1 with Redis, a snapshot and a live worker that has it.", backend.ready
        )
        yield _gauge("redis_up", "1 when Redis answers.", status is not None)
        yield _gauge("open_streams", "Streams open on this service.", backend.streams.held)
        yield _gauge(
            "snapshot_converged", "1 if BP converged.", snapshot.manifest["bp"]["converged"]
        )
        yield _gauges(
            "snapshot_info", "The snapshot being served.", "snapshot_id", {snapshot.id: 1}
        )
        yield _gauge("snapshot_built_timestamp_seconds", "When it was built.", snapshot.built_at)
        if status is None:
            return
        queues = {"explain": status.explains, "audit": status.chunks}
        depths, ages = ({name: state[at] for name, state in queues.items()} for at in (0, 1))
        yield _gauges("queue_depth", "Jobs waiting or being worked on.", "queue", depths)
        yield _gauges("queue_age_seconds", "The age of the oldest of those.", "queue", ages)
        yield _gauge("redis_memory_bytes", "The memory that Redis uses.", status.memory)
        yield _gauge("redis_max_memory_bytes", "Its maxmemory; 0 for none.", status.max_memory)
        yield _gauge("live_workers", "Workers within their lease.", len(status.workers))
        yield _gauge("open_audits", "Audits queued or running.", status.open_audits)
        yield _gauge(
            "audit_chunks_pending", "Chunks that open audits still need.", status.pending_chunks
        )
        yield from _latest_audit(pb.AuditReport.FromString(status.latest))


def _latest_audit(report: pb.AuditReport) -> Iterator[Metric]:
    groups, text = report.by_reviewer_degree, "In the latest audit of all reviews."
    rates = {
        "false_negative_rate": {g.name: g.rate for g in groups if g.HasField("rate")},
        "false_positive_rate": {
            g.name: g.false_positive_rate for g in groups if g.HasField("false_positive_rate")
        },
        "flag_rate": {g.name: g.flag_rate for g in groups if g.HasField("flag_rate")},
    }
    for name, values in rates.items():
        yield _gauges(f"audit_{name}", text, "reviewer_degree", values)
    if report.HasField("miss_rate_gap"):
        yield _gauge("audit_miss_rate_gap", text, report.miss_rate_gap)


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"graphexp_{name}", text, value=value)


def _gauges(name: str, text: str, label: str, values: dict[str, float]) -> Metric:
    family = GaugeMetricFamily(f"graphexp_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
