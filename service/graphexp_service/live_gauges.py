"""The Prometheus gauges of the live graph and its running audit. No label holds a caller's text."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.engine.auditing.running import RunningGroup, miss_rate_gap
from graphexp_service.core.live.state import LiveState

_RATES = {
    "flag_rate": "The share of the window's reviews that are flagged.",
    "false_negative_rate": "The share of its labelled spam that is not flagged, by label weight.",
    "false_positive_rate": "The share of its labelled genuine reviews that are, by label weight.",
}
_GROUP_LABELS = ["verdict", "reviewer_degree"]


class LiveGauges(Collector):
    """A rate over no reviews is absent, not zero."""

    def __init__(self, live: LiveState) -> None:
        self._live = live

    def collect(self) -> Iterator[Metric]:
        head = self._live.head
        compacting_seconds = head.compaction.seconds if head.compaction else 0
        for name, text, value in (
            ("log_position", "The newest event in the log.", head.position),
            ("applied_position", "The newest that a worker has applied.", head.published),
            ("ingest_lag_events", "Events that none has applied.", head.position - head.published),
            ("ingest_lag_seconds", "The age of the oldest of those.", head.lag_seconds),
            ("log_events", "Events since the snapshot.", head.position - head.epoch.folded),
            ("log_max_events", "The most that may be.", self._live.settings.max_log_events),
            ("compaction_seconds", "How long one has been under way, or 0.", compacting_seconds),
            ("unsettled", "1 while BP has work left over.", head.is_unsettled),
        ):
            yield GaugeMetricFamily(f"graphexp_{name}", text, value=value)
        yield CounterMetricFamily(
            "graphexp_compactions", "Compactions since the log was started.", value=head.compactions
        )
        yield from _running_audit(self._live.window.rates())


def _running_audit(by_verdict: dict[str, list[RunningGroup]]) -> Iterator[Metric]:
    rates = {
        name: GaugeMetricFamily(f"graphexp_running_{name}", text, labels=_GROUP_LABELS)
        for name, text in _RATES.items()
    }
    counts = GaugeMetricFamily(
        "graphexp_running_reviews",
        "The reviews behind the running rates.",
        labels=[*_GROUP_LABELS, "subset"],
    )
    gaps = GaugeMetricFamily(
        "graphexp_running_miss_rate_gap",
        "The highest miss rate less the lowest, among the groups with enough labelled spam.",
        labels=["verdict"],
    )
    for verdict, groups in by_verdict.items():
        for group in groups:
            for name, family in rates.items():
                if (rate := getattr(group, name)) is not None:
                    family.add_metric([verdict, group.name], rate)
            for subset, count in group.counts.items():
                counts.add_metric([verdict, group.name, subset], count)
        if (gap := miss_rate_gap(groups)) is not None:
            gaps.add_metric([verdict], gap)
    yield from (*rates.values(), counts, gaps)
