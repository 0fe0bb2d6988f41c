"""The drift gauges of the running audit. A test cannot wait for days, so it fills a window."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from graphexp.engine.live import journal
from graphexp.runtime.live_log.changes import JournalPart
from graphexp.runtime.live_log.settings import LiveSettings
from graphexp_service.core.live.window import Window
from graphexp_service.drift_gauges import DriftGauges
from tests.support.drifting import Stream


def readings(window):
    settings, admission = LiveSettings(window_events=10**12), SimpleNamespace(snapshot=None)
    live = SimpleNamespace(window=window, settings=settings, admission=admission)
    gauges = DriftGauges(SimpleNamespace(live=live, status=None))

    async def first_values():
        chore = asyncio.create_task(gauges.keep_current())
        while not (samples := [each for family in gauges.collect() for each in family.samples]):
            await asyncio.sleep(0.01)
        chore.cancel()
        return {(each.name, *each.labels.values()): each.value for each in samples}

    with ThreadPoolExecutor() as pool:  # A browser's event loop may be running in this thread.
        return pool.submit(asyncio.run, asyncio.wait_for(first_values(), 60)).result()


def test_an_empty_window_has_every_series_at_zero():
    values = readings(Window())
    assert len(values) == 9 and set(values.values()) == {0}


def test_the_gauge_has_the_size_of_the_change():
    stream, window = Stream(0, 9, 1000), Window()
    stream.flagged &= stream.day < 6
    given = stream.window(8.5)
    records = np.frombuffer(given.records.reviews, journal.RECORD)
    parts = np.split(records, records["position"].searchsorted(given.part_positions[:-1], "right"))
    for position, time, part in zip(given.part_positions, given.part_times, parts, strict=True):
        window.add(JournalPart(position, int(time * 1e6), journal.Journal(part.tobytes()), b""))
    values = readings(window)
    assert values["graphexp_drift", "running", "graph", "flagged"] == pytest.approx(-0.1, abs=0.02)
    assert values["graphexp_drift", "running", "graph", "false_negative"] == 0
    assert values["graphexp_drift_periods", "graph", "flagged"] == 7
    assert values["graphexp_drift_periods", "graph", "false_negative"] == 0
