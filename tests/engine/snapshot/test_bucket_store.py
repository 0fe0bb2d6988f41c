import json
import sys
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

import graphexp
from graphexp import build_reviews, open_snapshot
from graphexp.cli.snapshots import clean, list_snapshots, rollback
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.engine.snapshot import cache, cleaning, store
from graphexp.errors import InputError, SnapshotError
from graphexp.inputs.building.folding import compact, pin
from tests.support.buckets import make_bucket, only_these_keys
from tests.support.commands import invoke
from tests.support.exports import WHOLE, frame
from tests.support.live import World, archive_events, logged
from tests.support.tools import free_port


@pytest.fixture
def root(bucket):
    return bucket / "team" / "store"


def publish(root, rows=6, **options):
    return build_reviews(frame()[:rows], out=str(root), **options)


def names_in(folder):
    return {stored.path.name_within(folder) for stored in folder.objects()}


def test_a_snapshot_in_a_bucket_is_the_local_one_and_is_mapped_from_the_cache(root, tmp_path):
    remote, local = publish(root), publish(tmp_path / "local")
    assert remote.id == local.id == open_snapshot(remote.source).id
    assert remote.source == f"{root}/snapshots/{local.id}"
    assert remote.path.parent == tmp_path / "cache"
    assert graphexp.explain(str(root), "r0") == graphexp.explain(local, "r0")
    assert (
        build_reviews(base=str(root), labels={"user": ["di"], "label": [1]}, out=str(root)).id
        != local.id
    )


def test_the_commands_list_roll_back_and_clean_a_store(root):
    ids = [publish(root, rows).id for rows in (3, 4, 5)]
    assert invoke(rollback, root).stdout == f"{ids[1]} is current\n"
    listed = list(map(json.loads, invoke(list_snapshots, root, "--json").stdout.splitlines()))
    assert [(entry["id"], entry["current"]) for entry in listed] == [(i, i == ids[1]) for i in ids]
    assert "Nothing" in invoke(clean, root, "--keep", 1).stdout
    assert invoke(clean, root, "--keep", 1, "--hours", 0).stdout == f"Deleted {ids[0]}\n"
    assert {name.split("/")[0] for name in names_in(root / "snapshots")} == set(ids[1:])


def test_a_clean_up_takes_a_killed_builds_files_only_once_they_are_old(root, monkeypatch):
    publish(root)
    for name in ("0123456789abcdef/types.bin", "notes.txt"):
        (root / "snapshots" / name).write_bytes(b"x")
    assert cleaning.clean(root, keep=1, retired_for=0) == []
    monkeypatch.setattr(cleaning, "ABANDONED_AFTER_SECONDS", 0)
    assert cleaning.clean(root, keep=1, retired_for=0) == ["0123456789abcdef"]
    assert (root / "snapshots" / "notes.txt").is_file() and open_snapshot(str(root))


def test_a_publication_that_comes_between_is_not_lost(root):
    first, later = publish(root, 3), []

    def select_first(index):
        if not later:
            later.append(publish(root, 4).id)
        index.make_current(first.id)

    store.edit_index(root, select_first)
    index = store.read_index(root)
    assert ([entry.id for entry in index.snapshots], index.current) == (
        [first.id, *later],
        first.id,
    )


def test_a_damaged_copy_is_downloaded_again_and_a_sound_one_is_not(root):
    snapshot = publish(root)
    (snapshot.path / "priors.bin").unlink()
    assert open_snapshot(str(root)).beliefs().tolist() == snapshot.beliefs().tolist()
    (root / "snapshots" / snapshot.id / "priors.bin").unlink()
    assert open_snapshot(str(root)).id == snapshot.id


@pytest.mark.parametrize("damage", ["changed", "missing", "outside"])
def test_a_damaged_snapshot_is_refused_by_its_url_and_is_not_cached(
    damage, root, tmp_path, monkeypatch
):
    folder = root / "snapshots" / publish(root).id
    if damage == "changed":
        (folder / "types.bin").write_bytes((folder / "types.bin").read_bytes()[::-1])
    elif damage == "missing":
        (folder / "types.bin").unlink()
    else:
        manifest = (folder / "manifest.json").read_bytes()
        (folder / "manifest.json").write_bytes(manifest.replace(b'"types', b'"../../types'))
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path / "other/cache"))
    with pytest.raises(SnapshotError, match=f"{folder} is damaged"):
        open_snapshot(str(root))
    assert {path.name for path in tmp_path.glob("other/**/*")} <= {"cache", ".lock"}
    assert publish(root).id == open_snapshot(str(root)).id


def test_the_cache_keeps_a_few_copies_and_an_open_one_outlives_its_files(root, tmp_path):
    first, *_ = [publish(root, rows) for rows in range(1, cache.KEPT_COPIES + 2)]
    assert len(list(tmp_path.glob("cache/*.snapshot"))) == cache.KEPT_COPIES
    assert not first.path.exists() and first.table("reviews").height == 1


def test_several_readers_share_one_copy(root, tmp_path, monkeypatch):
    publish(root)
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path / "new"))
    with ThreadPoolExecutor(3) as pool:
        copies = list(pool.map(open_snapshot, [str(root)] * 3))
    assert len({copy.arrays["priors"].tobytes() for copy in copies}) == 1
    assert [path.name for path in (tmp_path / "new").glob("[!.]*")] == [copies[0].path.name]


def test_events_are_archived_folded_pinned_and_replayed_as_in_a_folder(root, tmp_path):
    world, results = World(0), []
    places = (str(root), tmp_path / "local")
    for place in places:
        world.build(place, store=True)
    events = world.events(30)
    for place in (root, places[1]):
        for start in range(0, 30, 10):
            archive_events(place, events[start : start + 10])
        assert [e for batch in Ledger(place).events_between(0, 30) for e in batch] == logged(events)
        pinned = pin(place, 25).id
        assert store.find_pinned(place, 25) == pinned
        answers = graphexp.explain(str(place), list(world.reviews), at=30)
        results.append((pinned, compact(place, 30).id, answers))
        assert cleaning.clean(place, keep=3, retired_for=0) == [pinned]
    assert results[0] == results[1]


def test_a_slow_keeper_does_not_overwrite_the_ledger(root, monkeypatch):
    ledger, slow = Ledger(root), Ledger(root)
    assert ledger.append(Segment(1, 5, 1, b""), ledger.end())
    seen = slow._last_segment()
    monkeypatch.setattr(slow, "_last_segment", lambda: seen)
    assert ledger.append(Segment(6, 9, 2, b""), ledger.end())
    assert not slow.append(Segment(6, 7, 3, b""), slow.end())
    assert ledger.end() == (9, 2)


def test_the_remedies_for_a_wrong_bucket_place_or_cache_work(bucket, tmp_path, monkeypatch):
    with pytest.raises(SnapshotError, match=r"bucket .* not exist.*Create"):
        publish(f"s3://{bucket.bucket}-2/store")
    assert publish(make_bucket(f"{bucket.bucket}-2"))
    with pytest.raises(SnapshotError, match=r"holds no snapshot.*build one"):
        open_snapshot(f"{bucket}store")
    (bucket / "store/reviews.csv").write_bytes(WHOLE.encode())
    with pytest.raises(InputError, match=r"holds 'reviews.csv'.*move it away"):
        publish(bucket / "store")
    (bucket / "store/reviews.csv").unlink()
    publish(bucket / "store")
    (tmp_path / "file").touch()
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path / "file/cache"))
    with pytest.raises(SnapshotError, match=f"set {cache.CACHE_VARIABLE}"):
        open_snapshot(f"{bucket}store")
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path / "folder"))
    assert open_snapshot(f"{bucket}store")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("no keys", "no keys for .* Set AWS_ACCESS_KEY_ID"),
        ("no server", "Cannot reach .* AWS_ENDPOINT_URL"),
        ("no endpoint", "Write them like https://"),
        ("no extra", r"pip install '.\[s3\]'"),
    ],
)
def test_the_remedies_for_wrong_settings_work(fault, message, bucket, monkeypatch):
    (bucket / "reviews.csv").write_bytes(WHOLE.encode())
    with monkeypatch.context() as patch:
        if fault == "no keys":
            patch.delenv("AWS_ACCESS_KEY_ID")
            patch.delenv("AWS_SECRET_ACCESS_KEY")
        elif fault == "no server":
            only_these_keys(patch, free_port())
        elif fault == "no endpoint":
            patch.setenv("AWS_ENDPOINT_URL", "127.0.0.1 1")
        else:
            patch.setitem(sys.modules, "boto3", None)
        with pytest.raises((InputError, SnapshotError), match=message):
            build_reviews(f"{bucket}reviews.csv", out=f"{bucket}store")
    assert build_reviews(f"{bucket}reviews.csv", out=f"{bucket}store").kinds["review"] == 6


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        (403, "InvalidAccessKeyId", "refuses a request .* Set AWS_ACCESS_KEY_ID"),
        (501, "NotImplemented", "conditional writes.*folder"),
        (507, "InternalError", "is failing .* Try again"),
    ],
)
def test_a_refusal_is_never_taken_for_a_missing_or_damaged_index(
    status, code, message, root, monkeypatch
):
    class Refuser(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(f"<Error><Code>{code}</Code></Error>".encode())

    snapshot = publish(root)
    with HTTPServer(("127.0.0.1", 0), Refuser) as server, monkeypatch.context() as patch:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        only_these_keys(patch, server.server_port)
        with pytest.raises(SnapshotError, match=message):
            store.read_index(root)
        server.shutdown()
    assert store.read_index(root).current == snapshot.id


def test_keys_in_a_url_are_refused_and_not_repeated():
    with pytest.raises(InputError, match="give the keys in AWS_ACCESS_KEY_ID") as refusal:
        open_snapshot("s3://name:hunter2@bucket/store")
    assert "hunter2" not in str(refusal.value)


def test_an_audit_is_not_written_to_a_local_folder_named_s3(reviews, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="Give a local path"):
        graphexp.run_audit(reviews, ids=["r1"], out="s3://bucket/audit")
    graphexp.run_audit(reviews, ids=["r1"], out="audit")
    assert [path.name for path in tmp_path.iterdir()] == ["audit"]
