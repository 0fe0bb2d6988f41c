"""The Prometheus gauges of the live graph and of each detector's running audit.

The only label that holds a caller's text is a detector's name, and there are few of those.
"""

import threading
import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.common.detectors import GRAPH, MAX_GAUGED_DETECTORS
from graphexp.common.shares import share_of
from graphexp.common.times import SECONDS_PER_HOUR
from graphexp.engine.audit.running.window import RunningAudit, RunningRates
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
# Once a scrape has taken this long, the further detectors keep their rates until a later one.
_MOST_SECONDS = 2.0


class _Reading(NamedTuple):
    """One detector's running audit."""

    state: object
    taken_at: float
    by_verdict: dict[str, RunningRates]
    recent_unscored_share: float | None


class LiveGauges(Collector):
    """A rate that cannot be told is absent, not zero."""

    def __init__(self, live: LiveState) -> None:
        self._live = live
        self._readings: dict[str, _Reading] = {}
        self._state: object = None
        """That of the window when all the readings last were up to date."""
        self._reading = threading.Lock()

    def collect(self) -> Iterator[Metric]:
        head = self._live.head
        compacting_seconds = head.compaction.seconds if head.compaction else 0
        now = time.time()
        erasing_seconds = now - (self._live.erasing_since or now)
        for name, text, value in (
            ("log_position", "The newest event in the log.", head.position),
            ("applied_position", "The newest that a worker has applied.", head.published),
            ("ingest_lag_events", "Events that none has applied.", head.position - head.published),
            ("ingest_lag_seconds", "The age of the oldest of those.", head.lag_seconds),
            ("log_events", "Events since the snapshot.", head.position - head.epoch.folded),
            ("log_max_events", "The most that may be.", self._live.settings.max_log_events),
            ("compaction_seconds", "How long one has been under way, or 0.", compacting_seconds),
            ("erasure_seconds", "How long the oldest open one has been, or 0.", erasing_seconds),
            ("unsettled", "1 while BP has work left over.", head.is_unsettled),
        ):
            yield GaugeMetricFamily(f"graphexp_{name}", text, value=value)
        yield CounterMetricFamily(
            "graphexp_compactions", "Compactions since the log was started.", value=head.compactions
        )
        yield from _shadow_gauges(self._live)
        with self._reading:
            self._renew_readings()
            readings = dict(self._readings)
        # The graph keeps families of its own, so that a sum over those is never of two detectors.
        yield from _running_audit("running", [], {(): readings[GRAPH]})
        yield from _running_audit(
            "detector", ["detector"], {(name,): reading for name, reading in readings.items()}
        )
        unscored = GaugeMetricFamily(
            "graphexp_detector_recent_unscored_share",
            "The share without a score, of the reviews that arrived within an hour of the newest.",
            labels=["detector"],
        )
        for name, reading in readings.items():
            if reading.recent_unscored_share is not None:
                unscored.add_metric([name], reading.recent_unscored_share)
        yield unscored

    def _renew_readings(self) -> None:
        """The graph's comes first, and then the oldest. At least one of those is renewed too."""
        started = time.monotonic()
        window, snapshot = self._live.window, self._live.admission.snapshot
        state = id(window), window.edits, snapshot.id
        if state == self._state:
            return
        audit = RunningAudit(window.journal(), snapshot)
        names = audit.window.detectors[:MAX_GAUGED_DETECTORS]
        self._readings = kept = {
            name: self._readings[name] for name in names if name in self._readings
        }
        due = [name for name in names if name not in kept or kept[name].state != state]
        due.sort(key=lambda name: (name != GRAPH, kept[name].taken_at if name in kept else 0))
        for name in due:
            rates, unscored = audit.rates(name), _recent_unscored_share(audit, name)
            kept[name] = _Reading(state, time.monotonic(), rates, unscored)
            if name not in (GRAPH, due[-1]) and time.monotonic() - started > _MOST_SECONDS:
                return
        self._state = state


def _shadow_gauges(live: LiveState) -> Iterator[Metric]:
    lag = GaugeMetricFamily(
        "graphexp_shadow_lag_events",
        "Applied events that a shadow has not judged.",
        labels=["detector"],
    )
    failing = GaugeMetricFamily(
        "graphexp_shadow_failing", "1 while a shadow cannot run.", labels=["detector"]
    )
    for state in live.shadows.values():
        lag.add_metric([state.name], max(live.published - max(state.position, state.since), 0))
        failing.add_metric([state.name], bool(state.problem))
    yield from (lag, failing)


def _recent_unscored_share(audit: RunningAudit, detector: str) -> float | None:
    """The whole window's share would take days to show that a detector has stopped."""
    if audit.reviews.is_empty():
        return None
    times = audit.window.times_of(audit.reviews["position"].to_numpy())
    is_recent = times >= times.max() - SECONDS_PER_HOUR
    return float(1 - audit.verdicts(detector).is_scored[is_recent].mean())


def _running_audit(
    prefix: str, labels: list[str], readings: Mapping[tuple[str, ...], _Reading]
) -> Iterator[Metric]:
    """The `readings` go by the values of the `labels`. With a label, there are further series."""
    by_group = [*labels, "verdict", "reviewer_degree"]
    rates = {
        name: GaugeMetricFamily(f"graphexp_{prefix}_{gauge}", text, labels=by_group)
        for name, (gauge, text) in _RATES.items()
    }
    counts = GaugeMetricFamily(
        f"graphexp_{prefix}_reviews",
        "The reviews behind the running rates.",
        labels=[*by_group, "subset"],
    )
    gaps = GaugeMetricFamily(
        f"graphexp_{prefix}_miss_rate_gap",
        "The gap between the miss rates by reviewer degree, as an audit has it.",
        labels=[*labels, "verdict"],
    )
    subsets = _SUBSETS | {"unscored": "unscored"} if labels else _SUBSETS
    for values, reading in readings.items():
        for verdict, (groups, gap, overall) in reading.by_verdict.items():
            for group in [*groups, overall] if labels else groups:
                for name, family in rates.items():
                    if (share := share_of(group, name)).HasField("rate"):
                        family.add_metric([*values, verdict, group.name], share.rate)
            for group in groups:
                for subset, field in subsets.items():
                    counts.add_metric([*values, verdict, group.name, subset], getattr(group, field))
            if gap is not None:
                gaps.add_metric([*values, verdict], gap)
    yield from (*rates.values(), counts, gaps)
