"""Seeded weeks of invented reviews, verdicts and labels, as the running audit's window has them.

Spam, and the detector's luck with it, cluster by account and by product. A product also has bursts
that last for days, every day differs a little, and weekends have more spam.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.common.detectors import GRAPH
from graphexp.common.timeline_words import recent_drifts
from graphexp.engine.audit.running.drift import drift_period, drift_timeline
from graphexp.engine.audit.running.window import RunningAudit, WindowJournal
from graphexp.engine.audit.sampling import MOST_DRAWN, draw_sample
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live import journal, label_records

HOUR, DAY = 3600, 86_400
MONDAY = 1_704_067_200  # 2024-01-01
_TICKS = 1000  # An event's position is its time in milliseconds.
_PRODUCTS, _BURST_DAYS = 2000, 3


class Stream:
    """The reviews of some days. From `planted_day` on, the miss rate is higher by `planted`."""

    def __init__(self, seed, days, per_day, *, planted=0.0, planted_day=0):
        rng = self.rng = np.random.default_rng(seed)
        count, self.days = days * per_day, days
        sizes = np.minimum(rng.zipf(1.9, count), 20)
        accounts = np.repeat(np.arange(count), sizes)[:count]
        # An account writes within a few days.
        in_days = (rng.uniform(0, days, count)[accounts] + rng.normal(0, 2, count)) % days
        order = np.argsort(in_days)
        self.accounts, self.times = accounts[order], in_days[order] * DAY
        self.day, self.degrees = (self.times // DAY).astype(int), sizes[self.accounts]
        popularity = rng.lognormal(0, 1, _PRODUCTS)
        self.products = rng.choice(_PRODUCTS, count, p=popularity / popularity.sum())

        def leaning():
            burst = (self.day + self.products) // _BURST_DAYS
            of_bursts = rng.normal(size=(_PRODUCTS, days))[self.products, burst % days]
            shared = rng.normal(size=count)[self.accounts] + of_bursts / 2
            shared += rng.normal(size=_PRODUCTS)[self.products] / 2
            return (
                0.6 * shared + 0.68 * rng.normal(size=count) + rng.normal(0, 0.03, days)[self.day]
            )

        self.spam = leaning() + 0.05 * (self.day % 7 >= 5) > 1.15
        self.flagged = leaning() > np.where(self.spam, 0.4 * (self.degrees > 1) - 0.45, 1.75)
        changing = self.spam & (self.flagged == (planted > 0))
        share = abs(planted) * self.spam.sum() / changing.sum()
        self.flagged ^= changing & (self.day >= planted_day) & (rng.random(count) < share)
        self.labels = np.zeros(0, label_records.RECORD)

    def table(self):
        """The reviews with all their labels, and the verdicts as a team's own."""
        return pl.DataFrame(
            {
                "review_id": [f"r{number}" for number in range(len(self.times))],
                "reviewer_id": [f"u{number}" for number in self.accounts],
                "product_id": [f"p{number}" for number in self.products],
                "time": pl.from_epoch(pl.Series(MONDAY + self.times.astype(int))),
                "prior": 0.3,
                "flagged": self.flagged,
                "spam": self.spam,
            }
        )

    def label(self, rows, times, spam=None, source=0, **fields):
        """`times` are in seconds from the start."""
        records = np.zeros(len(rows), label_records.RECORD)
        records["review"], records["position"], records["source"] = rows, times * _TICKS, source
        records["spam"], records["weight"] = self.spam[rows] if spam is None else spam, 1
        for name, values in fields.items():
            records[name] = values
        self.labels = np.concatenate([self.labels, records])

    def moderate(self):
        """Moderators label every flag within four days, spam first. Users report some misses."""
        flags = np.flatnonzero(self.flagged)
        delays = self.rng.uniform(0, np.where(self.spam[flags], 2, 4)) * DAY
        self.label(flags, self.times[flags] + delays, source=1)
        is_reported = self.rng.random(len(self.spam)) < 1 / 8
        misses = np.flatnonzero(self.spam & ~self.flagged & is_reported)
        self.label(misses, self.times[misses] + self.rng.uniform(0, 5, len(misses)) * DAY, source=2)
        return self

    def sample_daily(self, count, hardness=None):
        """The console draws from each day at its end, and the sample is labelled within 12 hours.

        One that is too long for a queue is drawn in parts, over the day. `hardness` gives a number
        for some rows, by which they are put off. By default the missed spam comes last.
        """
        hardness = hardness or (lambda rows: self.spam[rows] & ~self.flagged[rows])
        parts = -(-count // MOST_DRAWN)
        for number, (start, end) in enumerate(
            pairwise(range(0, self.days * DAY + 1, DAY // parts))
        ):
            rows = np.arange(*self.times.searchsorted([start, end]))
            known = self.labels["review"][self.labels["position"] <= end * _TICKS]
            classes = np.where(np.isin(rows, known), self.spam[rows], NO_CLASS).astype(np.int16)
            drawn = draw_sample(self.flagged[rows], self.degrees[rows], classes, self.rng)
            chosen, strata = rows[drawn.rows[: count // parts]], drawn.codes[: count // parts]
            turns = np.argsort(hardness(chosen), kind="stable").argsort()
            sizes = np.array([stratum.unlabelled for stratum in drawn.strata])
            self.label(
                chosen,
                end + 1 + (12 * HOUR - 2) * turns / len(chosen),
                source=100 + number,
                sampled=True,
                reviews=sizes.sum(),
                stratum=strata,
                stratum_reviews=sizes[strata],
                after=start * _TICKS,
                through=end * _TICKS,
                known_through=end * _TICKS,
            )
        return self

    def window(self, now, days=7):
        """The window at a time that is given in days from the start, to the hour."""
        hours = np.arange(max(round(24 * (now - days)), 0), round(24 * now) + 1)
        marks = hours * HOUR * _TICKS
        positions = np.ceil(self.times * _TICKS).astype(np.int64)
        rows = np.flatnonzero((marks[0] < positions) & (positions <= marks[-1]))
        arrivals = np.zeros(len(rows), journal.RECORD)
        arrivals["review"], arrivals["position"] = rows, positions[rows]
        arrivals["reviewer"], arrivals["product"] = self.accounts[rows], self.products[rows]
        arrivals["degree"] = arrivals["written"] = self.degrees[rows]
        arrivals["flagged"] = self.flagged[rows]
        at = self.labels["position"]
        labels = self.labels[(marks[0] < at) & (at <= marks[-1])]
        labels = labels[np.argsort(labels["position"], kind="stable")]
        records = journal.Journal(arrivals.tobytes(), labels.tobytes())
        return WindowJournal(int(marks[-1]), records, marks[1:], MONDAY + hours[1:] * HOUR - 1.0)


def alerts(window):
    """The drifts that the gauges would show, and so the alert."""
    seconds = drift_period(window, 7 * DAY, math.inf)
    return recent_drifts(drift_timeline(RunningAudit(window), GRAPH, seconds))


class Team(NamedTuple):
    """It has moderators, users' reports, and a sample every day."""

    reviews_per_day: int
    labels_per_day: int
    window_days: int = 7

    def _stream(self, seed, days, **planting):
        stream = Stream(seed, days, self.reviews_per_day, **planting)
        return stream.moderate().sample_daily(self.labels_per_day)

    def has_false_alarm(self, seed, days=30):
        """Looks when each day's sample is finished, and at one more hour of that day."""
        stream = self._stream(seed, self.window_days + days)
        for day in range(self.window_days, stream.days):
            for hour in (12, stream.rng.integers(24)):
                if alerts(stream.window(day + hour / 24, self.window_days)):
                    return True
        return False

    def notices(self, seed, change, within_days):
        """Whether the miss rate's alert shows the change, once those days have their samples."""
        day = self.window_days + seed % 7
        stream = self._stream(seed, day + within_days + 1, planted=change, planted_day=day)
        return any(
            drift.rate == "false_negative" and (drift.after.value - drift.before.value) * change > 0
            for drift in alerts(stream.window(day + within_days + 0.5, self.window_days))
        )
