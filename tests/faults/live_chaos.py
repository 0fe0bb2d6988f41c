"""Faults at random during ingest. No acknowledged event may be lost or applied twice."""

import threading
import time

import polars as pl
import pytest

import graphexp
from graphexp import Client, Label
from graphexp.engine.live.ledger import Ledger
from tests.faults.audit_chaos import until_answered
from tests.faults.catalogue import deployed
from tests.support.live import (
    World,
    after_changes,
    changes_up_to,
    flagged_in,
    log_odds,
    logged,
    watch_into,
)
from tests.support.servers import events
from tests.support.tools import await_more, eventually, repeating

COMPACT_EVENTS = 1000
REPLAYED_ANSWERS = 20
OWN_FAULTS = ("compaction_killed",)


class Caller:
    """Ingests, and asks about what it has sent."""

    def __init__(self, client, world):
        self.client, self.world = client, world
        self.acknowledged, self.labels = [], {}

    def send_and_ask(self, _number):
        # Now and then there are too many for one message, and they go as a stream.
        batch = self._next_batch(1100 if self.world.rng.random() < 0.01 else 10)
        receipt = until_answered(self.client.ingest, batch)
        assert not receipt.rejected, receipt.rejected
        self.acknowledged += batch
        answer = until_answered(self.client.explain, batch[-1].review_id)
        assert answer.position >= receipt.position
        return answer

    def _next_batch(self, count):
        """No label is replaced, so that each event belongs in the log exactly once."""
        batch = [
            event
            for event in self.world.events(count)
            if not isinstance(event, Label)
            or self.labels.setdefault(event.review_id, event) is event
        ]
        return [*batch, self.world.new_review()]


def run(folder, *, kinds, faults, **deployment):
    """Returns the count of each fault, and a sentence on what was checked."""
    world = World(deployment["seed"], reviews=3000, reviewers=100_000, products=3)
    store, watched = folder / "store", []
    first = world.build(store, store=True)
    flags = ["--compact-events", COMPACT_EVENTS]
    with (
        deployed(store, folder, live=True, service_flags=flags, **deployment) as strike,
        Client(strike.replicas.address, retry_for=120) as client,
        Client(strike.replicas.address, retry_for=120) as watcher,
    ):
        caller = Caller(client, world)
        threading.Thread(target=watch_into, args=(watched, watcher), daemon=True).start()
        with repeating(caller.send_and_ask, pause=0.1) as (answers,):

            def before_each_fault():
                await_more(answers, count=1, seconds=180)
                time.sleep(strike.rng.uniform(0, 1))

            strike.in_turn(kinds, faults, before_each_fault)
            eventually(lambda: client.get_snapshot().position, 180)

        position = client.live_status(wait=True).applied_position
        eventually(lambda: Ledger(store).last_position() >= position)
        unique = check_each_is_logged_once(caller, store, position)
        flagged = check_graph(client, caller, folder)
        changes = changes_up_to(client, position)
        assert after_changes(flagged_in(first), changes) == flagged
        eventually(lambda: len(watched) >= len(changes))
        assert watched[: len(changes)] == changes
    for answer in strike.rng.sample(answers, min(REPLAYED_ANSWERS, len(answers))):
        assert graphexp.explain(store, answer.target_id, at=answer.position) == [answer]
    assert not [entry for entry in events(strike.stack) if "traceback" in entry]
    assert not events(strike.stack, "log restored")
    compactions = len(Ledger(store).epochs()) - 1
    return strike.struck, f"{unique:,} events, {compactions} compactions, {len(changes):,} changes"


def check_each_is_logged_once(caller, store, position):
    """A compaction forgets a removed review's label, which can then be taken again to no effect."""
    removed = set(caller.world.removed)

    def comparable(logged_events):
        return [
            event.SerializeToString()
            for event in logged_events
            if event.WhichOneof("kind") in ("review", "removal", "label")
            and event.label.review_id not in removed
        ]

    in_log = [event for batch in Ledger(store).events_between(0, position) for event in batch]
    expected = comparable(logged(dict.fromkeys(caller.acknowledged)))
    assert comparable(in_log) == expected
    return len(expected)


def check_graph(client, caller, folder):
    """The reviews, beliefs and labels must be a rebuild's. Returns the flagged reviews."""
    expected = log_odds(caller.world.build(folder / "rebuilt"))
    answers = list(client.explain_stream(expected, size=1))
    found = {each.target_id: each.log_belief[1] - each.log_belief[0] for each in answers}
    assert found == pytest.approx(expected, abs=1e-5)

    rows = pl.concat(client.audit_tables(client.submit_audit(size=1).audit_id))
    names = {review: "spam" if label.spam else "genuine" for review, label in caller.labels.items()}
    labels = dict(rows.select("review_id", "label").iter_rows())
    assert labels == {review: names.get(review) for review in expected}
    return {answer.target_id for answer in answers if answer.verdict.flagged}
