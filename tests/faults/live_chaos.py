"""Faults at random during ingest. No acknowledged event may be lost or applied twice."""

import threading
import time

import polars as pl
import pytest

import graphexp
from graphexp import Client, Decision, Label, Reinstatement, Removal, Score
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.segments import is_from_caller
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
        self.decisions = {}
        """The last on each account."""
        self._as_it_was, self._reinstated = dict(world.reviews), set()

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
        reinstatements = self._reinstatements()
        batch = [event for event in self.world.events(count) if self._undoes_nothing(event)]
        last = self.world.new_review()
        batch += [Score(review_id=last.review_id, detector="v7", score=len(batch)), last]
        self._as_it_was |= self.world.reviews
        return [*reinstatements, *self._decisions(), *batch]

    def _undoes_nothing(self, event):
        if isinstance(event, Label):
            return self.labels.setdefault(event.review_id, event) is event
        return not (isinstance(event, Removal) and event.review_id in self._reinstated)

    def _reinstatements(self):
        """The review was removed in an earlier batch, and is not removed again."""
        world = self.world
        known = sorted(self._as_it_was.keys() & set(world.removed) - self._reinstated)
        if not known or world.rng.random() > 0.3:
            return []
        review_id = world.rng.choice(known)
        self._reinstated.add(review_id)
        world.reviews[review_id] = self._as_it_was[review_id]
        return [Reinstatement(review_id=review_id)]

    def _decisions(self):
        """A new one on an account, and an old one again. Each has a time of its own."""
        rng = self.world.rng
        accounts = list(self.decisions) if self.decisions and rng.random() < 0.3 else None
        account = rng.choice(accounts or [each.reviewer_id for each in self.world.reviews.values()])
        spam, when = rng.choice([True, True, False, None]), 1.7e9 + len(self.acknowledged)
        earlier = self.decisions.get(account)
        self.decisions[account] = Decision(target_id=account, kind="reviewer", spam=spam, time=when)
        return [self.decisions[account], *filter(None, [earlier])]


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
            if is_from_caller(event) and event.label.review_id not in removed
        ]

    in_log = [event for batch in Ledger(store).events_between(0, position) for event in batch]
    for event in in_log:
        if event.HasField("reinstatement"):
            event.reinstatement.ClearField("review")  # The service has filled it in.
    expected = comparable(logged(dict.fromkeys(caller.acknowledged)))
    assert comparable(in_log) == expected
    return len(expected)


def check_graph(client, caller, folder):
    """The reviews, beliefs and labels must be a rebuild's. Returns the flagged reviews."""
    standing = [each for each in caller.decisions.values() if each.spam is not None]
    decisions = pl.DataFrame(
        {"reviewer_id": each.target_id, "spam": each.spam} for each in standing
    )
    expected = log_odds(caller.world.build(folder / "rebuilt", decisions=decisions))
    answers = list(client.explain_stream(expected, size=1))
    found = {each.target_id: each.log_belief[1] - each.log_belief[0] for each in answers}
    assert found == pytest.approx(expected, abs=1e-5)

    scores = {each.review_id: each.score for each in caller.acknowledged if isinstance(each, Score)}
    served = {each.target_id: each.scores[0].score for each in answers if each.scores}
    assert served == {review: scores[review] for review in scores.keys() & expected}

    rows = pl.concat(client.audit_tables(client.submit_audit(size=1).audit_id))
    names = {review: "spam" if label.spam else "genuine" for review, label in caller.labels.items()}
    labels = dict(rows.select("review_id", "label").iter_rows())
    assert labels == {review: names.get(review) for review in expected}
    return {answer.target_id for answer in answers if answer.verdict.flagged}
