"""Faults at random during ingest; no acknowledged event may be lost or applied twice.

    python -m tests.faults.live_chaos --faults 200

All processes are this run's own, on loopback, and it ends by itself. Linux only.
"""

import os
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import polars as pl
import pytest

import graphexp
from graphexp import Client, Label
from graphexp.engine.live.archive import Archive
from graphexp.errors import DeadlineError, GraphExpError, LimitError
from tests.faults.chaos import LEASE, kill, parse_arguments, pause
from tests.support.live import World, after_changes, changes_up_to, flagged_in, log_odds, logged
from tests.support.servers import Server, binary_of, events, running
from tests.support.tools import eventually, free_port

COMPACT_EVENTS = 1000
REPLAYED_ANSWERS = 20


class Caller:
    """Ingests without a break, and asks about what it has sent."""

    def __init__(self, client, world):
        self.client, self.world = client, world
        self.stopping = threading.Event()
        self.acknowledged, self.answers, self.labels = [], [], {}

    def run(self):
        while not self.stopping.wait(0.1):
            # Now and then there are too many for one message, and they go as a stream.
            batch = self._next_batch(1100 if self.world.rng.random() < 0.01 else 10)
            receipt = self._until_answered(self.client.ingest, batch)
            assert not receipt.rejected, receipt.rejected
            self.acknowledged += batch
            answer = self._until_answered(self.client.explain, batch[-1].review_id)
            assert answer.position >= receipt.position
            self.answers.append(answer)

    def _next_batch(self, count):
        """No label is replaced, so that each event belongs in the log exactly once."""
        batch = [
            event
            for event in self.world.events(count)
            if not isinstance(event, Label)
            or self.labels.setdefault(event.review_id, event) is event
        ]
        return [*batch, self.world.new_review()]

    def _until_answered(self, call, argument):
        for _ in range(10):
            with suppress(DeadlineError, LimitError):
                return call(argument)
        raise AssertionError("the service has not recovered")


def watch_into(changes, client):
    """Ends when the client is closed. If it ends before, the comparison of the changes shows it."""
    with suppress(GraphExpError):
        for change in client.watch(after=0):
            changes.append(change)


def running_compaction(stack):
    """The id of the process that one of this stack's workers has started, while it runs."""
    for entry in events(stack, "compaction started")[-1:]:
        with suppress(OSError):
            state, parent = (
                Path(f"/proc/{entry['pid']}/stat").read_text().split(") ")[1].split()[:2]
            )
            if state != "Z" and int(parent) in [worker.process.pid for worker in stack.workers]:
                return entry["pid"]
    return None


def kill_compaction(stack, rng):
    """It is struck at any stage, from its start to just after it has published."""

    def strike():
        process_id = eventually(lambda: running_compaction(stack), seconds=180)
        time.sleep(rng.uniform(0, 3))
        if running_compaction(stack) != process_id:
            return False
        os.kill(process_id, signal.SIGKILL)
        return True

    eventually(strike, seconds=600)


def run(folder, *, faults, flavour, seed=0):
    """Returns the count of each fault, and a sentence on what was checked."""
    rng, struck, watched = random.Random(seed), Counter(), []
    world, store = World(seed, reviews=3000, reviewers=100_000, products=3), folder / "store"
    first = world.build(store, store=True)
    settings = {
        "service_flags": ["--compact-events", COMPACT_EVENTS],
        "worker_flags": ["--lease", LEASE, "--audit-nice", 0],
    }
    durable = "appendonly yes", "appendfsync always"
    with (
        Server(binary_of(flavour), folder / "redis", *durable) as redis,
        running(store, folder, live=True, redis=redis.url, port=free_port(), **settings) as stack,
        ThreadPoolExecutor(2) as threads,
        Client(stack.address, retry_for=120) as client,
        Client(stack.address, retry_for=120) as watcher,
    ):
        kinds = {
            "worker killed": lambda: kill(rng.choice(stack.workers)),
            "worker paused": lambda: pause(rng.choice(stack.workers)),
            "service killed": lambda: kill(stack.service),
            "compaction killed": lambda: kill_compaction(stack, rng),
            "Redis killed": redis.restart,
        }
        order = [name for _ in range(faults) for name in rng.sample(list(kinds), len(kinds))]
        caller = Caller(client, world)
        threads.submit(watch_into, watched, watcher)
        calling = threads.submit(caller.run)
        try:
            for name in order[:faults]:
                answered = len(caller.answers)
                eventually(lambda seen=answered: len(caller.answers) > seen or calling.done(), 180)
                if calling.done():
                    break
                time.sleep(rng.uniform(0, 1))
                kinds[name]()
                struck[name] += 1
            eventually(lambda: client.get_snapshot().position or calling.done(), 180)
        finally:
            caller.stopping.set()
        calling.result()

        position = client.live_status(wait=True).applied_position
        eventually(lambda: Archive(store).last_position() >= position)
        unique = check_each_is_logged_once(caller, store, position)
        flagged = check_graph(client, caller, folder)
        changes = changes_up_to(client, position)
        assert after_changes(flagged_in(first), changes) == flagged
        eventually(lambda: len(watched) >= len(changes))
        assert watched[: len(changes)] == changes
    for answer in rng.sample(caller.answers, min(REPLAYED_ANSWERS, len(caller.answers))):
        assert graphexp.explain(store, answer.target_id, at=answer.position) == [answer]
    assert not [entry for entry in events(stack) if "traceback" in entry]
    compactions = len(Archive(store).epochs()) - 1
    return struck, f"{unique:,} events, {compactions} compactions, {len(changes):,} changes"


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

    in_log = [event for batch in Archive(store).events_between(0, position) for event in batch]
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


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, default_faults=200)
    with tempfile.TemporaryDirectory() as scratch:
        counts, checked = run(Path(scratch), **arguments)
    print(f"{dict(counts)}: {checked}. None was lost or applied twice.")
