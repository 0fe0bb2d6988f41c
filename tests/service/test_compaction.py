"""Compaction, push-back, expiry and recovery, through real processes."""

import time

import pytest

import graphexp
from graphexp import Client, Label, open_snapshot
from graphexp.engine.live.ledger import Ledger
from graphexp.errors import LimitError, PositionError
from graphexp.runtime.job_queue.connection.keys import Keys
from tests.support import commands
from tests.support.live import (
    TIPPING_REVIEW,
    World,
    after_changes,
    changes_up_to,
    even_hub,
    flagged_in,
    ids_of,
)
from tests.support.servers import events, redis_call, running
from tests.support.tools import eventually


def flagged_now(client, world):
    answers = client.explain_stream(list(world.reviews), size=1)
    return {answer.target_id for answer in answers if answer.verdict.flagged}


def run_graphexp(*words):
    return commands.graphexp(*words).stdout


def test_a_compaction_pauses_nothing_and_loses_nothing(tmp_path):
    world, store = World(0, reviews=600, reviewers=900, products=3, computed=True), tmp_path / "s"
    first = world.build(store, store=True)
    with (
        running(store, tmp_path, live=True, service_flags=["--compact-events", 300]) as stack,
        Client(stack.address, retry_for=0) as client,
    ):
        sent = world.events(299)
        client.ingest(sent)
        served = [client.explain(next(iter(world.reviews)))]
        # Events and explains go on, with no retry, until the new snapshot has answered.
        while served[-1].snapshot_id == first.id:
            sent += [*world.events(2), world.new_review()]
            assert not client.ingest(sent[-3:]).rejected
            served.append(client.explain(sent[-1].review_id))
            # At full speed, a second compaction would be due before the first ends.
            time.sleep(0.1)
        position = client.live_status(wait=True).applied_position
        second = eventually(lambda: (info := client.get_snapshot()).position and info)
        assert second.threshold == first.threshold

        changes = changes_up_to(client, position)
        assert after_changes(flagged_in(first), changes) == flagged_now(client, world)
        by_compaction = {change.cause_id for change in changes if change.cause == "compaction"}
        assert by_compaction == {second.snapshot_id}

        again = client.ingest([event for event in sent if not isinstance(event, Label)])
        assert (again.accepted, list(again.rejected)) == (0, [])
        labels = [label for label in world.labels.values() if label.review_id in world.reviews]
        assert client.ingest(labels).repeated == len(labels)
        ((oldest_entry, _),) = redis_call(stack, "XRANGE", Keys().live["log"], "-", "+", "COUNT", 1)
        assert int(oldest_entry.split(b"-")[0]) > second.position
    assert not [entry for entry in events(stack) if entry["level"] == "error"]

    for answer in (served[0], served[-2], served[-1]):
        assert graphexp.explain(store, answer.target_id, at=answer.position) == [answer]
    old = served[0]
    assert "Nothing is old" in run_graphexp("snapshots", "clean", store, "--keep=1", "--hours=0")
    assert old.snapshot_id in run_graphexp(
        "explain", "--snapshot", store, "--at", old.position, old.target_id, "--json"
    )
    cleaned = run_graphexp("snapshots", "clean", store, "--keep=1", "--hours=0", "--appeal-days=0")
    assert first.id in cleaned and "Blanked" in cleaned
    with pytest.raises(PositionError, match="no longer kept"):
        graphexp.explain(store, old.target_id, at=old.position)
    assert graphexp.explain(store, served[-1].target_id, at=served[-1].position) == served[-1:]


@pytest.mark.usefixtures("fresh_programs")
def test_an_old_log_is_compacted_and_a_new_build_gets_the_events(tmp_path):
    world, store = World(1, reviews=300, reviewers=900, products=3), tmp_path / "store"
    first = world.build(store, store=True)
    flags = {"service_flags": ["--compact-seconds", 1], "worker_count": 1}
    with running(store, tmp_path, live=True, **flags) as stack, Client(stack.address) as client:
        position = client.ingest(world.events(50)).position
        eventually(lambda: client.get_snapshot().position == position)
        assert client.submit_audit().snapshot_id == open_snapshot(store).id  # Nothing to pin.

        built = graphexp.build_reviews(base=first, out=store, reviewer_epsilon=0.2)
        eventually(lambda: client.get_snapshot().threshold == built.threshold)
        assert set(ids_of(open_snapshot(store))) == set(world.reviews)
        changes = changes_up_to(client, client.live_status().applied_position)
        assert after_changes(flagged_in(first), changes) == flagged_now(client, world)


def test_callers_are_held_back_and_old_changes_expire(tmp_path):
    world, store = World(2, reviews=300, reviewers=900, products=3), tmp_path / "store"
    world.build(store, store=True)
    flags = [
        "--max-lag",
        50,
        "--window-events",
        20,
        "--compact-events",
        150,
        "--max-log-events",
        151,
    ]
    with (
        running(store, tmp_path, live=True, service_flags=flags, worker_count=1) as stack,
        Client(stack.address) as client,
        Client(stack.address, timeout=1) as impatient,
    ):
        (worker,) = stack.workers
        worker.wait_or_kill(0)
        client.ingest([world.new_review() for _ in range(60)])
        held = [world.new_review() for _ in range(100)]
        with pytest.raises(LimitError, match="--max-lag"):
            impatient.ingest(held)
        assert client.live_status().position == 60

        # A store that cannot be compacted fills the log.
        index = store / "store.json"
        intact = index.read_bytes()
        worker.start()
        assert worker.read_announcement()
        index.write_text("damaged")
        assert client.ingest(held).accepted == 100
        last = world.new_review()
        client.live_status(wait=True)
        with pytest.raises(LimitError, match="--max-log-events"):
            impatient.ingest(last)
        index.write_bytes(intact)
        assert client.ingest(last).accepted == 1
        assert not any(each.HasField("error") for each in client.explain_stream(world.reviews))

        oldest = eventually(lambda: client.live_status().oldest_watch_position)
        with pytest.raises(PositionError, match="have expired; the oldest position"):
            next(client.watch(after=oldest - 1))


def test_a_full_redis_refuses_events_but_still_compacts(tmp_path):
    world, store = World(5), tmp_path / "store"
    world.build(store, store=True)
    flags = {"service_flags": ["--compact-seconds", 2], "worker_count": 1}
    with running(store, tmp_path, live=True, **flags) as stack, Client(stack.address) as client:
        position = client.ingest([world.new_review() for _ in range(20)]).position
        redis_call(stack, "CONFIG", "SET", "maxmemory", 1)
        redis_call(stack, "DEL", Keys().live["settings"])  # As if their lease had run out.
        review = world.new_review()
        with pytest.raises(LimitError, match="maxmemory"):
            client.ingest(review)
        eventually(lambda: client.get_snapshot().position == position)
        redis_call(stack, "CONFIG", "SET", "maxmemory", 0)
        assert client.ingest(review).accepted == 1


def test_a_lost_redis_is_filled_again_from_the_store(tmp_path):
    world, store = World(3, reviews=300, reviewers=900, products=3), tmp_path / "store"
    world.build(store, store=True)
    with (
        running(store, tmp_path, live=True, worker_count=1) as stack,
        Client(stack.address) as client,
    ):
        sent = [event for event in world.events(200) if not isinstance(event, Label)]
        position = client.ingest(sent).position
        before = list(client.explain_stream(list(world.reviews)))
        eventually(lambda: Ledger(store).last_position() >= position)
        redis_call(stack, "FLUSHALL")
        again = client.ingest(sent)
        assert (again.accepted, again.position, list(again.rejected)) == (0, position, [])
        assert list(client.explain_stream(list(world.reviews))) == before
        review = world.new_review()
        assert client.ingest(review).position == position + 1
        assert client.explain(review.review_id).position == position + 1
        eventually(lambda: Ledger(store).last_position() > position)


def test_workers_finish_what_an_event_at_an_even_hub_leaves_over(tmp_path):
    store = tmp_path / "store"
    even_hub(store, store=True)
    with (
        running(store, tmp_path, live=True, worker_count=1) as stack,
        Client(stack.address) as client,
    ):
        client.ingest(TIPPING_REVIEW)
        settled = eventually(lambda: not (each := client.explain("r5999")).unsettled and each)
    # The prior of 0.9 has crossed two product links, and each keeps 0.8 of its lead over 0.5.
    assert settled.position > 1 and settled.belief[1] == pytest.approx(0.756, abs=1e-4)
    assert graphexp.explain(store, "r5999", at=1)[0].unsettled
    assert graphexp.explain(store, "r5999", at=settled.position) == [settled]
