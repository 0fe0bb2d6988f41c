"""Appeals on YelpZip: its last tenth comes as events, with three compactions among them."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.harness import Bench, remark
from benchmarks.yelpzip import build_store, events_of, read_reviews, split
from graphexp import NewReview, appeal, explain, open_snapshot
from graphexp.common.events import event_to_proto
from graphexp.engine.live.ledger import Epoch, Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.inputs.building.folding import compact
from graphexp.v1 import log_pb2

_EPOCHS = 4
_EVENTS_PER_APPEND = 2000


def _archive(ledger: Ledger, events: Sequence[log_pb2.LoggedEvent]) -> None:
    for start in range(0, len(events), _EVENTS_PER_APPEND):
        end, some = ledger.end(), events[start : start + _EVENTS_PER_APPEND]
        ledger.append(Segment.of(end.position + 1, some, time.time_ns() // 1000), end)


def _live_through(store: Path, reviews: list[NewReview]) -> None:
    ledger, size = Ledger(store), -(-len(reviews) // _EPOCHS)
    ledger.begin(open_snapshot(store))
    for start in range(0, len(reviews), size):
        if start:
            snapshot = compact(store, ledger.last_position())
            ledger.record_epoch(
                Epoch(snapshot.id, snapshot.position, snapshot.position + 1, time.time())
            )
            _archive(ledger, [log_pb2.LoggedEvent(switch=log_pb2.Switch(snapshot_id=snapshot.id))])
        sent = (event_to_proto(each).SerializeToString() for each in reviews[start : start + size])
        _archive(ledger, list(map(log_pb2.LoggedEvent.FromString, sent)))


def appeals(bench: Bench) -> None:
    if bench.data is None:
        remark("Skipped appeals: it needs --data, with YelpZip.")
        return
    built, later = split(read_reviews(bench))
    store = build_store(bench, built).path.parents[1]
    _live_through(store, events_of(later))
    last = Ledger(store).last_position()
    for name, review_id in (
        ("came since the last compaction", later["review_id"][-100]),
        (f"{_EPOCHS} snapshots have served", built["review_id"][-1]),
    ):
        ours, theirs = bench.seconds(
            partial(appeal, store, review_id),
            partial(explain, store, review_id, at=last),
            repeats=3,
        )
        bench.compare(f"An appeal of a review that {name}", ours, "`explain --at`", theirs)
