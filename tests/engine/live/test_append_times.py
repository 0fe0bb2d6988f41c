"""The ledger keeps when the log took each event, and never makes a time up."""

import json

import numpy as np
import pytest

import graphexp
from graphexp.engine.live.ledger import Ledger, segments
from graphexp.engine.live.ledger.segments import Segment, join_segments
from graphexp.errors import SnapshotError
from graphexp.v1 import log_pb2
from tests.support.live import logged

START = 1_790_000_000_000_000


def appended(first, count, stamp):
    labels = [graphexp.Label(review_id=f"r{first + place}", spam=True) for place in range(count)]
    return Segment.of(first, logged(labels), stamp)


def stamps_of(some_segments):
    rows = [row for segment in some_segments for row in segment.appends().tolist()]
    return {position: stamp for first, last, stamp in rows for position in range(first, last + 1)}


def test_times_outlast_joining_files_cutting_and_rewriting(tmp_path, monkeypatch):
    monkeypatch.setattr("graphexp.engine.live.ledger.ledger.FULL_FILE_EVENTS", 10)
    random, ledger, stamp, expected = np.random.default_rng(0), Ledger(tmp_path), START, {}
    for _ in range(8):
        gathered = []
        for count in random.integers(1, 4, random.integers(1, 4)).tolist():
            stamp += int(random.integers(1, 10**9))
            gathered.append(appended(len(expected) + 1, count, stamp))
            expected |= dict.fromkeys(range(gathered[-1].first, gathered[-1].last + 1), stamp)
        assert ledger.append(join_segments(gathered), ledger.end())
    blank = log_pb2.LoggedEvent(forgotten=log_pb2.Forgotten())
    ledger.rewrite(15, lambda segment: segment.with_events([blank] * segment.event_count))
    assert next(ledger.events_between(0, 1))[0] == blank
    for after in range(len(expected)):
        later = {position: stamp for position, stamp in expected.items() if position > after}
        assert stamps_of(ledger.segments_after(after)) == later


def change_header(path, change):
    line, _, events = path.read_bytes().partition(b"\n")
    header = json.loads(line)
    change(header)
    path.write_bytes(json.dumps(header).encode() + b"\n" + events)


def test_an_older_file_gives_only_its_last_time_also_once_it_has_grown(tmp_path):
    ledger = Ledger(tmp_path)
    ledger.append(appended(1, 5, START), ledger.end())
    change_header(ledger.folder / segments.file_name(1), lambda header: header.pop("appends"))
    assert ledger.append(appended(6, 2, START + 9), ledger.end())
    assert stamps_of(ledger.segments_after(2)) == {5: START, 6: START + 9, 7: START + 9}


def test_damaged_times_are_refused(tmp_path):
    ledger = Ledger(tmp_path)
    ledger.append(appended(1, 5, START), ledger.end())
    path = ledger.folder / segments.file_name(1)
    change_header(path, lambda header: header.update(appends=header["appends"][:-8] + "AAAAAAAA"))
    with pytest.raises(SnapshotError, match=path.name):
        ledger.end()


def test_the_time_of_an_append_takes_a_few_bytes():
    stamps = START + np.random.default_rng(0).integers(1, 10**6, 2000).cumsum()
    joined = join_segments([appended(at, 1, stamp) for at, stamp in enumerate(stamps.tolist(), 1)])
    assert len(segments.file_content(joined)) - len(joined.serialised) < 7 * len(stamps)
