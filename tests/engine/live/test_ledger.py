import json

import pytest

import graphexp
from graphexp.engine.live.ledger import Epoch, Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.engine.live.ledger.store_checks import check_live_store
from graphexp.errors import InputError, PositionError, SnapshotError
from tests.support.live import World, archive_events, logged


@pytest.fixture
def world(tmp_path, monkeypatch):
    monkeypatch.setattr("graphexp.engine.live.ledger.ledger.FULL_FILE_EVENTS", 10)
    world = World(0)
    world.build(tmp_path, store=True)
    return world


def test_any_span_of_events_is_read_back_across_files(world, tmp_path):
    events = world.events(30)
    for start in range(0, 30, 5):
        archive_events(tmp_path, events[start : start + 5])
    assert len(list((tmp_path / "events").glob("*.bin"))) == 3
    for after, last in ((0, 30), (3, 4), (9, 21), (10, 20), (30, 30)):
        batches = Ledger(tmp_path).events_between(after, last)
        assert [event for batch in batches for event in batch] == logged(events[after:last])


@pytest.mark.parametrize("damage", ["flipped", "cut", "empty", "deleted", "newer"])
def test_a_damaged_or_missing_file_is_named_and_never_replayed(world, tmp_path, damage):
    for _ in range(3):
        position = archive_events(tmp_path, world.events(10))
    path = sorted((tmp_path / "events").glob("*.bin"))[1]
    content = path.read_bytes()
    changed, message = {
        "flipped": (content[:-1] + bytes([content[-1] ^ 1]), path.name),
        "cut": (content[:-9], path.name),
        "empty": (b"", path.name),
        "deleted": (None, "lacks the events 11 to 20"),
        "newer": (content.replace(b'"version": 2', b'"version": 3'), "Upgrade"),
    }[damage]
    if changed is None:
        path.unlink()
    else:
        path.write_bytes(changed)
    with pytest.raises(SnapshotError, match=message):
        graphexp.explain(tmp_path, "r1", at=position)


def test_a_snapshot_is_needed_until_its_last_answer_is_too_old(world, tmp_path):
    archive_events(tmp_path, world.events(5))
    ledger = Ledger(tmp_path)
    now = ledger.epochs()[0].started
    for since, (name, age) in enumerate((("a", 300), ("b", 200), ("c", 100)), 1):
        ledger.record_epoch(Epoch(name, since, since, now - age))
    needed = [ledger.snapshots_served_within(seconds) for seconds in (0, 150, 250)]
    assert needed == [{"c"}, {"b", "c"}, {"a", "b", "c"}]
    assert json.loads((tmp_path / "events" / "epochs.json").read_text())["version"] == 2


def test_an_epoch_whose_switch_was_lost_never_counts(world, tmp_path):
    archive_events(tmp_path, world.events(5))
    ledger = Ledger(tmp_path)
    (first,) = ledger.epochs()
    ledger.record_epoch(Epoch("next", 5, 7, first.started))
    assert ledger.epoch_at(5) == first and first.snapshot_id in ledger.snapshots_served_within(0)
    ledger.record_epoch(first)
    assert ledger.epoch_at(archive_events(tmp_path, world.events(5))) == first


@pytest.mark.parametrize("count", [5, 10])
def test_of_two_writers_that_saw_the_same_end_only_the_first_adds_events(world, tmp_path, count):
    archive_events(tmp_path, world.events(count))
    end, (first, second) = Ledger(tmp_path).end(), (logged(world.events(3)) for _ in range(2))
    assert Ledger(tmp_path).append(Segment.of(count + 1, first, 7), end)
    assert not Ledger(tmp_path).append(Segment.of(count + 1, second, 8), end)
    assert not Ledger(tmp_path).append(
        Segment.of(count + 4, second, 8), end._replace(position=count + 3)
    )
    assert [list(batch) for batch in Ledger(tmp_path).events_between(count, count + 3)] == [first]


def test_explaining_at_a_position_needs_a_store_that_was_live(world, tmp_path):
    with pytest.raises(PositionError, match="no archived events"):
        graphexp.explain(tmp_path, "r1", at=0)
    with pytest.raises(InputError, match="the store's folder"):
        graphexp.explain(graphexp.open_snapshot(tmp_path), "r1", at=0)
    before = graphexp.explain(tmp_path, "r1")
    archive_events(tmp_path, world.events(5))
    assert graphexp.explain(tmp_path, "r1", at=0) == before


def test_what_cannot_be_live_is_refused_with_a_remedy(tmp_path):
    table = {"reviewer_id": ["u"], "product_id": ["p"], "prior": [0.5]}
    builds = {
        "--store --out": graphexp.build_reviews(table, out=tmp_path / "single"),
        "not a review network": graphexp.build_graph(
            {"source": ["a"], "target": ["b"]}, classes=["x", "y"], out=tmp_path / "g"
        ),
    }
    for message, snapshot in builds.items():
        with pytest.raises(InputError, match=message):
            check_live_store(snapshot.path, snapshot)
