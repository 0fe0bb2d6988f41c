"""A service and its workers on a store in a bucket. Each process has a cache of its own."""

import itertools

import polars as pl
import pytest

import graphexp
from graphexp import Client, build_reviews
from graphexp.engine.live.ledger import Ledger
from graphexp.errors import InputError
from graphexp.runtime.launcher.stack import Stack
from graphexp.storage.bucket import upload
from tests.support.buckets import make_bucket, only_these_keys, s3_server
from tests.support.live import World
from tests.support.servers import events, running, stopped
from tests.support.tools import await_more, eventually, repeating


@pytest.fixture(autouse=True)
def separate_caches(tmp_path, monkeypatch):
    start, numbers = Stack._start, itertools.count()

    def start_with_own_cache(*arguments, **keywords):
        with monkeypatch.context() as patch:
            patch.setenv("GRAPHEXP_SNAPSHOT_CACHE", str(tmp_path / f"cache{next(numbers)}"))
            return start(*arguments, **keywords)

    monkeypatch.setattr(Stack, "_start", start_with_own_cache)


def test_part_of_yelpzip_in_partitioned_parquet_is_served_through_a_swap(
    shared_data, bucket, tmp_path
):
    names = ["user_id", "product_id", "rating", "label", "time"]
    original = shared_data / "yelpzip/metadata.gz"
    table = pl.read_csv(original, separator="\t", has_header=False, new_columns=names)
    table = table.with_columns(pl.col("time").str.to_date(), pl.col("label") == -1)
    table = table.filter(pl.col("time").dt.year() <= 2008)
    parts = tmp_path / "parts"
    table.with_columns(year=pl.col("time").dt.year()).write_parquet(parts, partition_by="year")
    for file in parts.rglob("*.parquet"):  # As Spark writes them, with the key in the path only.
        pl.read_parquet(file, hive_partitioning=False).drop("year").write_parquet(file)
    (parts / "_SUCCESS").touch()
    files = [file for file in parts.rglob("*") if file.is_file()]
    upload({bucket / f"parts/{file.relative_to(parts)}": file for file in files})

    root, early = f"{bucket}store", "parts/year=200[4-7]"
    local = build_reviews(tmp_path / early, out=tmp_path / "local")
    first = build_reviews(f"{bucket}{early}", out=root)
    ids = first.table("reviews")["review_id"].sample(300, seed=0).to_list()
    with (
        running(root, tmp_path, worker_count=1) as stack,
        Client(stack.address, retry_for=0) as client,
    ):
        assert list(client.explain_stream(ids)) == graphexp.explain(local, ids)
        with repeating(lambda number: client.explain(ids[number % len(ids)])) as (answers,):
            await_more(answers)
            second = build_reviews(f"{bucket}parts", out=root)
            eventually(lambda: answers[-1].snapshot_id == second.id)
        assert list(client.explain_stream(ids)) == graphexp.explain(second, ids)
        audit = client.submit_audit(ids=ids, by=["year"])
        assert client.wait_for_audit(audit.audit_id) == graphexp.run_audit(
            second, ids=ids, by=["year"]
        )
    assert first.id == local.id
    assert second.kinds == {"review": 27_010, "reviewer": 11_389, "product": 1433}
    assert "00006115505add9b" in second.table("reviews")["review_id"]  # As from the original file.
    for snapshot in (local, second):
        served = [answer for answer in answers if answer.snapshot_id == snapshot.id]
        assert served == graphexp.explain(snapshot, [answer.target_id for answer in served])
    assert not events(stack, level="error")


def test_a_live_graph_needs_no_shared_folder_and_outlasts_an_outage(tmp_path, monkeypatch):
    monkeypatch.setenv("GRAPHEXP_SNAPSHOT_CACHE", str(tmp_path / "cache"))
    with s3_server(tmp_path) as (server, port):
        only_these_keys(monkeypatch, port)
        root, world = f"{make_bucket('live')}store", World(0)
        first = world.build(root)
        with pytest.raises(InputError, match="--data-dir"), running(root, tmp_path, live=True):
            pass
        settings = {"data_dir": tmp_path / "queue", "service_flags": ["--compact-events", 60]}
        with (
            running(root, tmp_path, live=True, worker_count=1, **settings) as stack,
            Client(stack.address, retry_for=0) as client,
        ):
            with stopped(server):
                client.ingest([*world.events(20), review := world.new_review()])
                served = client.explain(review.review_id)
            report = client.wait_for_audit(client.submit_audit().audit_id)
            assert report.snapshot.position >= served.position
            position = client.ingest(world.events(50)).position
            eventually(lambda: client.get_snapshot().snapshot_id != first.id)
            eventually(lambda: Ledger(root).last_position() >= position)
            latest = client.explain(next(iter(world.reviews)))
            eventually(lambda: Ledger(root).last_position() >= latest.position)
        for answer in (served, latest):
            assert graphexp.explain(root, answer.target_id, at=answer.position) == [answer]
    assert not events(stack, level="error")
