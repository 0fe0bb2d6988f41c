"""The running audit's rates over time."""

import numpy as np
import pytest

from graphexp.engine.audit.running.report import running_report
from graphexp.engine.audit.running.window import RunningAudit, WindowJournal
from graphexp.engine.live import journal
from graphexp.engine.live.label_records import LabelRecord

HOUR, PER_HOUR = 3600, 100


def window(hours, labelled_every):
    """In hour h, h + 1 of the reviews are flagged. The first of them is cleared again."""
    records = np.zeros((hours, PER_HOUR + 1), journal.RECORD)
    arrivals, numbers = records[:, :-1], np.arange(hours * PER_HOUR).reshape(hours, -1)
    arrivals["kind"], arrivals["degree"], arrivals["written"] = journal.ARRIVAL, 1, 1
    arrivals["review"] = arrivals["reviewer"] = arrivals["product"] = numbers
    arrivals["position"] = numbers + 1
    arrivals["flagged"] = np.arange(PER_HOUR) <= np.arange(hours)[:, None]
    records[:, -1]["kind"], records[:, -1]["review"] = journal.VERDICT, numbers[:, 0]
    labels = [LabelRecord(each, 1, True, sampled=True) for each in numbers.flat[::labelled_every]]
    packed = journal.pack([], labels)._replace(reviews=records.tobytes())
    parts = np.arange(1, hours + 1)
    return RunningAudit(WindowJournal(hours * PER_HOUR, packed, parts * PER_HOUR, parts * HOUR))


def test_each_period_has_the_rates_of_the_reviews_that_arrived_in_it():
    trend = running_report(window(20, labelled_every=1)).trends["flagged"]
    assert [period.start for period in trend.periods] == list(range(HOUR, 21 * HOUR, HOUR))
    first = [period.on_arrival.overall.flag_rate for period in trend.periods]
    assert first == pytest.approx(np.arange(1, 21) / PER_HOUR)
    current = [period.current.overall.flag_rate for period in trend.periods]
    assert current == pytest.approx(np.arange(20) / PER_HOUR)


def test_a_rate_that_rests_on_few_labels_gets_longer_periods():
    report = running_report(window(20, labelled_every=25))
    misses, flags = (report.trends[rate].periods for rate in ("false_negative", "flagged"))
    assert [each[0].end - each[0].start for each in (misses, flags)] == [6 * HOUR, HOUR]
    assert sum(period.on_arrival.overall.spam for period in misses) == report.first.spam == 80


def test_a_window_without_arrivals_has_no_report():
    nothing = np.zeros(0, np.int64)
    assert (
        running_report(RunningAudit(WindowJournal(0, journal.Journal(), nothing, nothing))) is None
    )
