"""A scrape renews only as many detectors' rates as it has time for."""

from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np

from graphexp.engine.live import journal, score_records
from graphexp_service import live_gauges
from graphexp_service.core.live.window import Window
from tests.support.sampling import Rivals, reviews_of


def test_slow_scrapes_take_the_detectors_in_turn_and_always_the_graph(monkeypatch):
    monkeypatch.setattr(live_gauges, "_MOST_SECONDS", 0)
    rivals, live = Rivals.made_up(size=50), MagicMock(window=Window(), erasing_since=None)
    gauges, reviews = live_gauges.LiveGauges(live), reviews_of(rivals.other, rivals.degrees)
    said = np.frombuffer(rivals.score_records(), score_records.RECORD)
    scores = score_records.pack({"a": said, "b": said})

    def add(position, records):
        live.window.add(SimpleNamespace(position=position, stamp=1, records=records, changes=b""))

    def scrape():
        (family,) = (each for each in gauges.collect() if each.name == "graphexp_detector_reviews")
        counts = {}
        for sample in family.samples:
            if sample.labels["verdict"] == "first" and sample.labels["subset"] in (
                "all",
                "unscored",
            ):
                name = sample.labels["detector"]
                counts[name] = counts.get(name, 0) + sample.value
        return counts

    add(1, journal.Journal(reviews, scores=scores))
    assert scrape() == {"graph": 50, "a": 50}
    add(2, journal.Journal(reviews))
    assert scrape() == {"graph": 100, "a": 50, "b": 100}
    assert scrape() == {"graph": 100, "a": 100, "b": 100}
