"""Shadows and promotions, through real processes."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import graphexp
from graphexp import Client
from graphexp.cli.ingest import ingest
from graphexp.engine.snapshot import store as stores
from graphexp.errors import AuditAbortedError, InputError
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.v1 import audit_pb2 as pb
from tests.support import commands
from tests.support.detectors import detector, labelled_reviews
from tests.support.live import World, after_changes, changes_up_to, flagged_in
from tests.support.messages import mentions
from tests.support.servers import events, metric, redis_call, running
from tests.support.shadows import add_shadow, candidate, new_events
from tests.support.tools import eventually

COMPACT_EVENTS = 100
SETTINGS = {"live": True, "worker_count": 1, "metrics_port": 0}
SETTINGS["service_flags"] = ["--compact-events", COMPACT_EVENTS]


def shadow_in(client, name="next"):
    return next(each for each in client.list_detectors().detectors if each.name == name)


def caught_up(client, name="next"):
    position = client.live_status(wait=True).applied_position
    eventually(lambda: shadow_in(client, name).position >= position)
    return position


def send_and_compact(client, sent):
    """In one append, so that the compaction and its switch have the same position every time."""
    folded = client.ingest(sent).position
    eventually(lambda: client.get_snapshot().position == folded)


def running_flags(stack, detector, verdict):
    labels = {"detector": detector, "verdict": verdict, "subset": "flagged"}
    return metric(stack, "service", "graphexp_detector_reviews", **labels)


def flagged_now(client, world):
    answers = client.explain_stream(list(world.reviews), size=1)
    return {answer.target_id for answer in answers if answer.verdict.flagged}


def watched(client, position, after=0, **wanted):
    """What a watcher with these fields in its request gets up to a position."""
    request, changes = pb.WatchVerdictsRequest(after=after, **wanted), []
    for response in client._connection.stub.WatchVerdicts(request, timeout=120):
        changes += response.changes
        if response.position >= position:
            return changes


def all_that_is_served(folder, has_shadow):
    world = World(4, computed=True)
    world.build(folder / "store", store=True)
    with running(folder / "store", folder, **SETTINGS) as stack, Client(stack.address) as client:
        if has_shadow:
            client.add_shadow(candidate(share=0.25))
        send_and_compact(client, new_events(world, 150))
        receipt = client.ingest(new_events(world, 40))
        position = caught_up(client) if has_shadow else receipt.position
        served = [receipt, client.get_snapshot(), client.run_audit()]
        for answer in client.explain_stream(list(world.reviews)):
            answer.ClearField("campaign")  # A worker finds those when it has the time.
            served.append(answer)
        served += changes_up_to(client, position)
        assert client.live_status().position == position
    ids = [entry.id for entry in stores.read_index(folder / "store").snapshots]
    return ids, [message.SerializeToString(deterministic=True) for message in served]


def test_a_shadow_changes_no_served_byte(tmp_path_factory):
    folders = map(tmp_path_factory.mktemp, ("plain", "shadowed"))
    with ThreadPoolExecutor() as threads:  # Each mostly waits.
        plain, shadowed = threads.map(all_that_is_served, folders, (False, True))
    assert shadowed == plain


@pytest.fixture
def live(tmp_path):
    world = World(5, computed=True)
    first = world.build(tmp_path / "store", store=True)
    with (
        running(tmp_path / "store", tmp_path, **SETTINGS) as stack,
        Client(stack.address) as client,
    ):
        client.add_shadow(candidate())
        yield stack, client, world, first


def test_a_shadow_outlasts_its_process_its_keeper_and_redis(live, tmp_path):
    stack, client, world, _ = live
    built = set(world.reviews)

    def arrivals(count):
        return [world.new_review() for _ in range(count)]

    def agrees(ids):
        caught_up(client)
        report = client.run_audit(of="next", ids=ids)
        assert 0 < report.overall.flagged < len(ids)
        eventually(lambda: running_flags(stack, "next", "current") == report.overall.flagged)
        assert metric(stack, "service", "graphexp_shadow_lag_events", detector="next") == 0

    client.ingest(arrivals(30))
    caught_up(client)
    os.kill(events(stack, "shadow started")[-1]["pid"], signal.SIGSTOP)
    send_and_compact(client, arrivals(COMPACT_EVENTS))
    assert client.run_audit().overall.targets == len(world.reviews)
    assert metric(stack, "service", "graphexp_shadow_lag_events", detector="next") > COMPACT_EVENTS
    os.kill(events(stack, "shadow started")[-1]["pid"], signal.SIGKILL)
    agrees(sorted(set(world.reviews) - built))
    assert len(events(stack, "shadow failed")) == 1

    (worker,) = stack.workers
    worker.send_signal()
    worker.wait_or_kill()
    client.ingest(arrivals(10))
    worker.start()
    eventually(lambda: len(events(stack, "shadow started")) == 3)
    agrees(sorted(set(world.reviews) - built))

    redis_call(stack, "FLUSHALL")
    eventually(lambda: events(stack, "log restored") or redis_call(stack, "EXISTS", Keys().shadows))
    later = arrivals(40)
    client.ingest(later)
    agrees([review.review_id for review in later])

    # Another shadow of the same name, at the same position, gets another copy.
    flagged = client.run_audit(of="next").overall.flagged
    client.drop_shadow("next")
    client.add_shadow(candidate(seed=1))
    assert client.run_audit(of="next").overall.flagged != flagged
    client.drop_shadow("next")
    with pytest.raises(AuditAbortedError, match="next"):
        client.run_audit(of="next")
    eventually(lambda: not redis_call(stack, "KEYS", f"{Keys().prefix}live:shadow*"))
    files = [path.name for path in (tmp_path / "store/shadows").rglob("[!.]*.*")]
    assert files == ["index.json"]


def test_a_promotion_switches_at_one_position_and_a_rollback_undoes_it(live, tmp_path):
    stack, client, world, first = live
    client.ingest(new_events(world, 60))
    before, position = flagged_now(client, world), caught_up(client)
    comparison = client.run_audit(of="next", ids=list(world.reviews)).comparison.overall
    preview = client.promote("next", dry_run=True)
    assert (preview.flagged, preview.cleared) == (comparison.gained, comparison.lost)
    assert client.live_status().position == position

    switch = client.promote("next")
    assert (switch.position, switch.former, switch.former_is_shadow) == (position + 1, "speagle", 1)
    assert (switch.flagged, switch.cleared) == (preview.flagged, preview.cleared) != (0, 0)
    roles = [(each.name, each.role) for each in client.list_detectors().detectors]
    assert roles == [("next", "serving"), ("speagle", "shadow")]
    with pytest.raises(AuditAbortedError, match="graph"):
        client.run_audit(of="next")
    after = client.ingest(
        world.new_review(review_id="spam", reviewer_id="new", product_id="new", prior=0.999)
    ).position

    marked = watched(client, after, promotions=True)
    assert after_changes(flagged_in(first), marked) == flagged_now(client, world)
    by_promotion = [change for change in marked if change.cause == "promotion"]
    assert {change.position for change in by_promotion} == {switch.position}
    assert len(by_promotion) == switch.flagged + switch.cleared
    others = [change for change in marked if change.cause != "promotion"]
    assert watched(client, after, promotions=False) == others
    assert {each.cause for each in watched(client, switch.position, position)} >= {"compaction"}
    assert "promotion" not in {each.cause for each in watched(client, after)}
    assert next(client.watch(by_promotion[0])) == by_promotion[1]
    later = [change for change in others if change.position > switch.position]
    assert next(client.watch(by_promotion[0], promotions=False)) == later[0]

    undone = client.roll_back()
    assert (undone.detector, undone.former, undone.former_is_shadow) == ("speagle", "next", True)
    assert client.get_snapshot().snapshot_id == first.id
    assert flagged_now(client, world) - {"spam"} == before
    causes = {each.cause for each in watched(client, undone.position, after, promotions=True)}
    assert causes == {"promotion"}
    assert client.roll_back(first.id).position == undone.position  # A repeat goes no further back.

    # The command works on the store while the service runs.
    printed = commands.graphexp("detectors", "promote", "next", "--snapshot", tmp_path / "store")
    assert mentions(printed.stdout, undone.position + 1, undone.flagged + undone.cleared)
    assert client.get_snapshot().detector.name == "next"
    send_and_compact(client, new_events(world, 150))
    caught_up(client, "speagle")
    assert events(stack, level="error") == []


def test_ingest_sends_a_shadows_columns_before_there_is_a_shadow(tmp_path):
    table = labelled_reviews(300).drop("label").with_columns(detector_score=pl.col("rating") / 5)
    content = detector([("review", "column:links"), ("review", "column:detector_score")])
    graphexp.build_reviews(table[:200], out=tmp_path / "store", store=True)
    whole = graphexp.build_reviews(table, detector=content, out=tmp_path / "whole")
    table[200:].with_columns(noise=float("inf")).write_csv(tmp_path / "new.csv")
    with (
        running(tmp_path / "store", tmp_path, live=True, worker_count=1) as stack,
        Client(stack.address) as client,
    ):
        commands.invoke(ingest, "--server", stack.address, "--reviews", tmp_path / "new.csv")
        client.add_shadow(content, "next")
        columns = client.event_columns()
        assert (set(columns.used), columns.spare) == ({"links", "detector_score"}, ["noise"])
        client.run_audit(of="next", size=1, out=tmp_path / "audit")
    scores = graphexp.open_audit(tmp_path / "audit").rows["score"]
    assert scores.to_numpy() == pytest.approx(whole.beliefs()[:300, 1], abs=1e-6)


def test_a_frozen_service_says_that_the_audit_of_a_shadow_takes_a_live_one(tmp_path):
    World(4, computed=True).build(tmp_path / "store", store=True)
    add_shadow(tmp_path / "store", candidate())
    with (
        running(tmp_path / "store", tmp_path, worker_count=1) as frozen,
        Client(frozen.address) as client,
        pytest.raises(InputError, match=r"'next' is a shadow.*--live"),
    ):
        client.run_audit(against="next")
