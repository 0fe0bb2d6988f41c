"""The service's Prometheus gauges. No label holds a caller's text but a detector's name."""

from collections.abc import Iterator, Mapping
from typing import Literal

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend

# Each gauge of the latest audit, and the field of `Group` that it shows.
_RATE_FIELDS: dict[str, Literal["rate", "false_positive_rate", "flag_rate"]] = {
    "audit_false_negative_rate": "rate",
    "audit_false_positive_rate": "false_positive_rate",
    "audit_flag_rate": "flag_rate",
}


class Gauges(Collector):
    """Reads the backend's last status from Redis. A value that is unknown is absent, not zero."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def collect(self) -> Iterator[Metric]:
        backend, status = self._backend, self._backend.status
        snapshot = backend.snapshot
        yield _gauge(
            "ready", "1 with Redis, a snapshot and a live worker that has it.", backend.ready
        )
        yield _gauge("redis_up", "1 when Redis answers.", backend.redis_answers)
        yield _gauge("open_streams", "Streams open on this service.", backend.open_streams.held)
        yield _gauge(
            "snapshot_converged", "1 if BP converged.", snapshot.manifest["bp"]["converged"]
        )
        yield _labelled_gauge(
            "snapshot_info", "The snapshot being served.", "snapshot_id", {snapshot.id: 1}
        )
        yield _gauge("snapshot_built_timestamp_seconds", "When it was built.", snapshot.built_at)
        if status is None:
            return
        depths = {queue.value: state.depth for queue, state in status.queues.items()}
        ages = {queue.value: state.age for queue, state in status.queues.items()}
        yield _labelled_gauge("queue_depth", "Jobs waiting or being worked on.", "queue", depths)
        yield _labelled_gauge("queue_age_seconds", "The age of the oldest of those.", "queue", ages)
        if status.memory is not None and status.max_memory is not None:
            yield _gauge("redis_memory_bytes", "The memory that Redis uses.", status.memory)
            yield _gauge("redis_max_memory_bytes", "Its maxmemory; 0 for none.", status.max_memory)
        yield _gauge("live_workers", "Workers within their lease.", len(status.workers))
        yield _gauge("open_audits", "Audits queued or running.", status.open_audits)
        yield _gauge(
            "audit_chunks_pending", "Chunks that open audits still need.", status.pending_chunks
        )
        yield from _latest_audits("", [], {(): pb.AuditReport.FromString(status.latest_rates)})
        reports = list(map(pb.AuditReport.FromString, status.latest_by_detector))
        yield from _latest_audits(
            "detector_", ["detector"], {(report.detector,): report for report in reports}
        )
        yield _labelled_gauge(
            "detector_audit_unscored_reviews",
            "The reviews that it had not scored in its latest audit.",
            "detector",
            {report.detector: report.unscored for report in reports},
        )


def _latest_audits(
    prefix: str, labels: list[str], reports: Mapping[tuple[str, ...], pb.AuditReport]
) -> Iterator[Metric]:
    """The `reports` go by the values of the `labels`."""
    text, by_group = "In the latest audit of all reviews.", [*labels, "reviewer_degree"]
    for name, field in _RATE_FIELDS.items():
        rates = GaugeMetricFamily(f"graphexp_{prefix}{name}", text, labels=by_group)
        for values, report in reports.items():
            for group in report.by_reviewer_degree:
                if group.HasField(field):
                    rates.add_metric([*values, group.name], getattr(group, field))
        yield rates
    gaps = GaugeMetricFamily(f"graphexp_{prefix}audit_miss_rate_gap", text, labels=labels)
    for values, report in reports.items():
        if report.HasField("miss_rate_gap"):
            gaps.add_metric(values, report.miss_rate_gap)
    yield gaps


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"graphexp_{name}", text, value=value)


def _labelled_gauge(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"graphexp_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
