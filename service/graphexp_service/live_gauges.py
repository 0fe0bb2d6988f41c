"""The Prometheus gauges of the live graph and its running audit. No label holds a caller's text."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.common.shares import share_of
from graphexp.engine.audit.running.window import RunningRates
from graphexp_service.core.live.state import LiveState

# By a rate's name in a report: its gauge, and what that says.
_RATES = {
    "flagged": ("flag_rate", "The share of the window's reviews that are flagged."),
    "false_negative": ("false_negative_rate", "The share of its spam that is not flagged."),
    "false_positive": ("false_positive_rate", "The share of its genuine reviews that are flagged."),
    "precision": ("precision", "The share of its flagged reviews that are spam."),
}
# By the name of a subset, the field of a group that counts it.
_SUBSETS = {
    "all": "targets",
    "flagged": "flagged",
    "spam": "spam",
    "missed": "false_negatives",
    "genuine": "genuine",
    "falsely_flagged": "false_positives",
}
_GROUP_LABELS = ["verdict", "reviewer_degree"]


class LiveGauges(Collector):
    """A rate that cannot be told is absent, not zero."""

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


def _running_audit(by_verdict: dict[str, RunningRates]) -> Iterator[Metric]:
    rates = {
        name: GaugeMetricFamily(f"graphexp_running_{gauge}", text, labels=_GROUP_LABELS)
        for name, (gauge, text) in _RATES.items()
    }
    counts = GaugeMetricFamily(
        "graphexp_running_reviews",
        "The reviews behind the running rates.",
        labels=[*_GROUP_LABELS, "subset"],
    )
    gaps = GaugeMetricFamily(
        "graphexp_running_miss_rate_gap",
        "The gap between the miss rates by reviewer degree, as an audit has it.",
        labels=["verdict"],
    )
    for verdict, (groups, gap) in by_verdict.items():
        for group in groups:
            for name, family in rates.items():
                if (share := share_of(group, name)).HasField("rate"):
                    family.add_metric([verdict, group.name], share.rate)
            for subset, field in _SUBSETS.items():
                counts.add_metric([verdict, group.name, subset], getattr(group, field))
        if gap is not None:
            gaps.add_metric([verdict], gap)
    yield from (*rates.values(), counts, gaps)
