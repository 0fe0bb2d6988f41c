"""A live store whose events come at made-up times, with a plain record of what it served."""

import time
from datetime import UTC, datetime
from pathlib import Path

import graphexp
from graphexp.cli.snapshots import clean
from graphexp.common.options import SearchOptions
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.ledger import Epoch, Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.engine.live.replay import replayed
from graphexp.inputs.building.folding import compact
from graphexp.v1 import log_pb2
from tests.support.commands import invoke
from tests.support.live import logged

EXAMPLE_TEMPLATE = Path(__file__).parents[2] / "docs/appeal-template.toml"
DAY = 86_400
FIRST_NOON = (time.time() // DAY + 1.5) * DAY
"""Day 0 is tomorrow, so that every event follows the build."""


def noon(day):
    return FIRST_NOON + day * DAY


def date_of(day):
    return datetime.fromtimestamp(noon(day), UTC).date()


class TimedStore:
    """`served` has the explanation of each `watched` review at each position, or None."""

    def __init__(self, root, watched=()):
        self.root, self.ledger = root, Ledger(root)
        self.graph = LiveGraph(graphexp.open_snapshot(root))
        self.ledger.begin(self.graph.snapshot)
        self.served, self.times = {review_id: {} for review_id in watched}, {}
        self._look()

    def send(self, day, *events):
        """Returns the last one's position."""
        events = logged(events)
        self._archive(day, events)
        for event in events:
            self.graph.apply([event])
            self._look()
        return self.graph.position

    def compact(self, day, meanwhile=()):
        snapshot = compact(self.ledger.root, self.graph.position)
        if meanwhile:
            self.send(day, *meanwhile)
        since = self.graph.position + 1
        self.ledger.record_epoch(Epoch(snapshot.id, snapshot.position, since, time.time()))
        self._archive(day, [log_pb2.LoggedEvent(switch=log_pb2.Switch(snapshot_id=snapshot.id))])
        self.graph = replayed(snapshot, self.ledger, since)
        self._look()
        return since

    def clean(self):
        invoke(clean, self.root, "--keep", 0, "--hours", 0, "--appeal-days", 0)

    def appeal(self, review_id, day=None, **options):
        on = None if day is None else date_of(day)
        return graphexp.appeal(self.root, review_id, on=on, **options)

    def _archive(self, day, events):
        end = self.ledger.end()
        stamp = max(round(noon(day) * 1e6), end.stamp + 1_000_000)
        segment = Segment.of(end.position + 1, events, stamp)
        assert self.ledger.append(segment, end)
        self.times |= dict.fromkeys(range(segment.first, segment.last + 1), stamp / 1e6)

    def _look(self):
        explainer = LiveExplainer(self.graph)
        explainer.names_campaigns = False
        for each in explainer.explain_each(self.served, SearchOptions()):
            found = None if each.HasField("error") else each
            self.served[each.target_id][self.graph.position] = found


def kinds_in(appeal):
    return [entry.kind for entry in appeal.for_team.history]
