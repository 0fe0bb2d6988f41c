"""The Prometheus gauges of drift: in each detector's running audit, and in its latest queued one.

A scrape only reads them. They are worked out in the background.
"""

import asyncio
import time
from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from graphexp.common.detectors import MAX_GAUGED_DETECTORS
from graphexp.common.timeline_words import FIGURES, RATE_NOUNS, recent_drifts, settled_periods
from graphexp.engine.audit.running.drift import drift_period, drift_timeline
from graphexp.engine.audit.running.window import RunningAudit
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.chores import repeat_chore
from graphexp_service.core.live.state import LiveState

_PAUSE_FACTOR = 50  # So they take a fiftieth of a core at most, however large the window is.


class DriftGauges(Collector):
    """A figure that has not moved is 0, so that its series exists before an alert needs it."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._timelines: dict[str, pb.Timeline] = {}
        """By detector."""
        self._state: object = None

    async def keep_current(self) -> None:
        await repeat_chore("looking for drift", self._refresh)

    def collect(self) -> Iterator[Metric]:
        drift = GaugeMetricFamily(
            "graphexp_drift",
            "How far a rate or a group's gap has lately moved beyond chance; 0 if it has not.",
            labels=["source", "detector", "rate"],
        )
        periods = GaugeMetricFamily(
            "graphexp_drift_periods",
            "The window's periods whose rate is told and not provisional. A drift takes four.",
            labels=["detector", "rate"],
        )
        recent = {}
        for detector, timeline in self._timelines.items():
            recent["running", detector] = recent_drifts(timeline)
            for rate in RATE_NOUNS:
                periods.add_metric([detector, rate], settled_periods(timeline, rate))
        status = self._backend.status
        for latest in map(pb.AuditReport.FromString, status.latest_by_detector if status else ()):
            if latest.HasField("timeline"):
                recent["audit", latest.detector] = list(latest.timeline.drifts)
        for labels, drifts in recent.items():
            changes = {each.rate: each.after.value - each.before.value for each in drifts}
            for figure in FIGURES:
                drift.add_metric([*labels, figure], changes.get(figure, 0))
        yield from (drift, periods)

    async def _refresh(self) -> None:
        if (live := self._backend.live) is None:
            return
        state, started = (id(live.window), live.window.edits), time.monotonic()
        if state != self._state:
            self._timelines, self._state = await asyncio.to_thread(_timelines_of, live), state
            await asyncio.sleep(_PAUSE_FACTOR * (time.monotonic() - started))


def _timelines_of(live: LiveState) -> dict[str, pb.Timeline]:
    window, settings = live.window.journal(), live.settings
    audit = RunningAudit(window, live.admission.snapshot)
    seconds = drift_period(window, settings.window_seconds, settings.window_events)
    names = window.detectors[:MAX_GAUGED_DETECTORS]
    return {name: drift_timeline(audit, name, seconds) for name in names}
