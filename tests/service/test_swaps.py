import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

from graphexp import Client, build_reviews, datasets, explain, run_audit
from graphexp.engine.snapshot import store
from tests.support.servers import events, running
from tests.support.tools import eventually


@pytest.fixture
def served(tmp_path):
    tables, root = datasets.synthetic(reviews=2000, reviewers=900, products=20), tmp_path / "store"
    first = build_reviews(tables.reviews, reviewers=tables.reviewers, out=root, store=True)
    with running(root, tmp_path) as stack, Client(stack.address, retry_for=0) as client:
        yield stack, client, root, first


def add_review(root, number):
    row = {"review_id": f"new{number}", "reviewer_id": "u1", "product_id": "p1", "prior": 0.9}
    return build_reviews(pl.DataFrame([row]), base=root, out=root)


def test_ten_swaps_fail_no_request_and_an_audit_stays_on_its_snapshot(served):
    stack, client, root, first = served
    snapshots, done = {first.id: first}, threading.Event()

    def steady():
        return itertools.takewhile(lambda _: not done.wait(0.02), itertools.repeat("r1", 200_000))

    with ThreadPoolExecutor(2) as pool:
        loads = (
            pool.submit(lambda: list(map(client.explain, steady()))),
            pool.submit(lambda: list(client.explain_stream(steady()))),
        )
        try:
            audit = client.submit_audit(method="exact", size=7, budget=5000)
            for number in range(10):
                newest = add_review(root, number)
                snapshots[newest.id] = newest
                eventually(lambda newest=newest: client.get_snapshot().snapshot_id == newest.id)
                assert client.explain(f"new{number}").snapshot_id == newest.id
        finally:
            done.set()
    expected = {name: explain(snapshot, "r1")[0] for name, snapshot in snapshots.items()}
    for load in loads:
        assert all(answer == expected.get(answer.snapshot_id) for answer in load.result())
        assert len({answer.snapshot_id for answer in load.result()}) >= 10
    assert client.wait_for_audit(audit.audit_id) == run_audit(
        first, method="exact", size=7, budget=5000
    )
    assert sum(len(table) for table in client.audit_tables(audit.audit_id)) == 2000
    assert not events(stack, level="error")


def test_a_damaged_snapshot_is_refused_while_the_old_one_serves_and_a_rollback_is_followed(
    served, tmp_path
):
    stack, client, root, first = served
    second = add_review(root, 0)
    eventually(lambda: client.get_snapshot().snapshot_id == second.id)
    damaged = build_reviews(
        pl.DataFrame([{"reviewer": "u", "product": "p", "prior": 0.5}]), out=tmp_path / "bad"
    )
    (damaged.path / "neighbors.bin").write_bytes(b"\xff" * 4)
    store.publish(root, damaged.path, damaged.id, store.Succession())
    eventually(lambda: len(events(stack, "snapshot refused")) >= 3)
    assert client.explain("new0").snapshot_id == second.id
    whole = (root / store.INDEX).read_text()
    (root / store.INDEX).write_text(whole.replace(f'"current": "{damaged.id}"', '"current": null'))
    eventually(
        lambda: sum("unreadable" in e["reason"] for e in events(stack, "snapshot refused")) >= 3
    )
    (root / store.INDEX).write_text(whole)
    audit = client.submit_audit(ids=["new0"], idempotency_key="once")
    store.select(root, first.id)
    eventually(lambda: client.explain("r1").snapshot_id == first.id)
    assert client.submit_audit(ids=["new0"], idempotency_key="once").audit_id == audit.audit_id
