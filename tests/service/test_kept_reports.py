"""A finished audit's report stays on disk, whatever becomes of Redis and of its snapshot."""

import json
import signal
from contextlib import contextmanager

import grpc
import pytest

from graphexp import Client, build_reviews, datasets, run_audit
from graphexp.cli import audits as commands
from graphexp.common.answers import to_dict
from graphexp.engine.snapshot import cleaning
from graphexp.errors import AuditAbortedError, InputError, NotFoundError, SnapshotError
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.audit_pb2_grpc import AuditServiceStub
from tests.support.buckets import make_bucket, only_these_keys, s3_server
from tests.support.commands import invoke
from tests.support.replicas import Replicas
from tests.support.servers import events, redis_call, running, stopped
from tests.support.tools import eventually
from tests.support.web import Web

KEYS = Keys()


def build(out, seed, **options):
    table = datasets.synthetic(reviews=400, reviewers=200, products=8, seed=seed).reviews
    return build_reviews(table, out=out, **options)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    build(folder / "store", 1, store=True)
    with running(folder / "store", folder, worker_count=1, http_port=0) as stack:
        yield stack


def finished(client, **options):
    audit_id = client.submit_audit(**options).audit_id
    client.wait_for_audit(audit_id)
    return audit_id


def listed(client):
    return [audit.audit_id for audit in client.list_audits()]


def forget(stack, audit_id):
    """As its expiry does, once the worker has closed the audit."""
    eventually(lambda: redis_call(stack, "TTL", KEYS.audit(audit_id)) > 0)
    redis_call(stack, "DEL", KEYS.audit(audit_id), KEYS.results(audit_id))


@contextmanager
def going_back_in_redis(stack, audit_id):
    """After the block, Redis knows of the audit what it knew before."""
    keys = KEYS.audit(audit_id), KEYS.results(audit_id), KEYS.all_audits
    dumps = {key: redis_call(stack, "DUMP", key) for key in keys}
    yield
    for key, dump in dumps.items():
        redis_call(stack, *(["RESTORE", key, 0, dump, "REPLACE"] if dump else ["DEL", key]))


def test_a_report_outlasts_a_restart_and_a_rebuild_of_a_plain_snapshot(tmp_path):
    folder = tmp_path / "snapshot"
    expected = run_audit(build(folder, 1))
    with running(folder, tmp_path, worker_count=1) as stack, Client(stack.address) as client:
        audit_id = finished(client)
    build(folder, 2)
    with running(folder, tmp_path, worker_count=1) as stack, Client(stack.address) as client:
        (audit,) = client.list_audits()
        assert (audit.audit_id, audit.rows_expired, audit.completed) == (audit_id, True, 400)
        assert client.wait_for_audit(audit_id) == expected
        assert client.cancel_audit(audit_id).state == pb.AUDIT_STATE_SUCCEEDED
        with pytest.raises(NotFoundError, match=r"rows .* have expired.*audits download"):
            client.wait_for_audit(audit_id, out=tmp_path / "audit")

        server = "--server", stack.address
        assert "rows expired" in invoke(commands.list_audits, *server).stdout
        invoke(commands.download, audit_id, "--out", tmp_path / "saved", *server)
        saved = tmp_path / f"saved/audit-{audit_id}"
        assert json.loads(saved.with_suffix(".json").read_text()) == to_dict(expected)
        assert expected.snapshot_id in saved.with_suffix(".html").read_text()
        invoke(commands.delete, audit_id, *server)
        assert listed(client) == []
    assert not list(tmp_path.glob("snapshot.reports/default/full/*.json"))


def test_every_replica_opens_a_report_in_a_bucket_after_redis_is_emptied(bucket, tmp_path):
    root = f"{bucket}store"
    expected = run_audit(build(root, 1))
    with (
        running(root, tmp_path, worker_count=1) as stack,
        Replicas(stack) as replicas,
        Client(stack.address) as first,
        Client(replicas.direct_address(replicas.add())) as second,
    ):
        audit_id = finished(first)
        redis_call(stack, "FLUSHALL")
        assert listed(second) == [audit_id] and second.wait_for_audit(audit_id) == expected
        second.delete_audit(audit_id)
        assert listed(first) == []
    assert Reports(bucket / "store/reports").submissions() == []


def test_pages_hold_each_audit_once_wherever_it_is(stack, client):
    ids = [finished(client, ids=["r1"]) for _ in range(7)]
    with stopped(stack.workers[0]):
        ids += [client.cancel_audit(client.submit_audit().audit_id).audit_id for _ in range(2)]
    for place in (0, 3):
        forget(stack, ids[place])
    redis_call(stack, "ZREM", KEYS.all_audits, ids[3])
    client.delete_audit(ids.pop(5))
    with grpc.insecure_channel(stack.address) as channel:
        for size in (1, 2, 3, 50):
            request, found = pb.ListAuditsRequest(page_size=size), []
            while True:
                page = AuditServiceStub(channel).ListAudits(request)
                assert len(page.audits) <= size
                found += [audit.audit_id for audit in page.audits]
                request.page_token = page.next_page_token
                if not page.next_page_token:
                    break
            assert found[: len(ids)] == ids[::-1]


def test_a_key_makes_the_rows_again_and_leaves_the_earlier_report(stack, client):
    ids = []
    for _ in range(3):
        ids.append(finished(client, idempotency_key="nightly"))
        assert client.submit_audit(idempotency_key="nightly").audit_id == ids[-1]
        assert len(list(client.audit_rows(ids[-1]))) == 400
        forget(stack, ids[-1])
    assert listed(client)[:3] == ids[::-1]
    client.delete_audit(ids[0])
    assert finished(client, idempotency_key="nightly") not in ids


def test_an_older_redis_neither_reopens_an_audit_nor_brings_a_deleted_one_back(stack, client):
    stack.workers[0].send_signal(signal.SIGSTOP)
    audit_id = client.submit_audit().audit_id
    with going_back_in_redis(stack, audit_id):
        stack.workers[0].send_signal(signal.SIGCONT)
        report = client.wait_for_audit(audit_id)
        eventually(lambda: events(stack, "audit reported", audit_id=audit_id))
    assert client.get_audit(audit_id).report == report

    audit_id = finished(client)
    with going_back_in_redis(stack, audit_id):
        client.delete_audit(audit_id)
        assert not redis_call(stack, "KEYS", KEYS.audit(audit_id) + "*")
    assert audit_id not in listed(client)
    with pytest.raises(NotFoundError, match="deleted"):
        client.get_audit(audit_id)
    client.delete_audit(audit_id)


def test_an_open_audit_is_not_deleted(stack, client):
    with stopped(stack.workers[0]):
        audit_id = client.submit_audit().audit_id
        with pytest.raises(InputError, match="Cancel it first"):
            client.delete_audit(audit_id)
        client.cancel_audit(audit_id)
    client.delete_audit(audit_id)
    assert audit_id not in listed(client)


def test_the_rows_expire_with_their_snapshot_and_the_report_does_not(stack, client):
    audit_id = finished(client)
    report = client.wait_for_audit(audit_id)
    newer = build(stack.snapshot, 2, store=True)
    assert cleaning.clean(stack.snapshot, keep=1, retired_for=0) == [report.snapshot_id]
    eventually(lambda: client.get_snapshot().snapshot_id == newer.id)
    stack.service.wait_or_kill(0)  # It has the old snapshot open until then.
    stack.service.start()
    stack.address, stack.console_url = (
        stack.service.read_announcement().split()[1] for _ in range(2)
    )
    with Client(stack.address) as again:
        audit = again.get_audit(audit_id)
    assert audit.rows_expired and audit.report == report
    web = Web(stack.console_url)
    assert "rows.csv" not in web.get(f"/audits/{audit_id}").text
    for path in ("rows.csv", "reviews"):
        reply = web.get(f"/audits/{audit_id}/{path}")
        assert reply.status == 404 and "have expired" in reply.text


def test_no_audit_counts_as_done_without_its_file(reviews, tmp_path):
    """A file stands in the folder's place, since a lack of permission would not stop root."""
    folder = tmp_path / "reports"
    folder.touch()
    settings = {"worker_count": 1, "worker_flags": ["--max-attempts", 1]}
    with running(reviews, tmp_path, **settings) as stack, Client(stack.address) as client:
        assert client.explain("r1").trees and listed(client) == []
        assert "--reports" in eventually(lambda: events(stack, "store unavailable"))[0]["reason"]
        with pytest.raises(SnapshotError, match="--reports"):
            client.submit_audit()

        folder.unlink()
        with stopped(stack.workers[0]):
            audit_id = client.submit_audit(ids=["r1"]).audit_id
            folder.touch()
        with pytest.raises(AuditAbortedError, match="--reports"):
            client.wait_for_audit(audit_id)


def test_an_audit_waits_for_a_bucket_that_is_away(reviews, tmp_path, monkeypatch):
    flags = "--reports", "s3://late/reports", "--max-attempts", 1
    with s3_server(tmp_path) as (server, port):
        only_these_keys(monkeypatch, port)
        server.wait_or_kill(0)
        with (
            running(reviews, tmp_path, worker_count=1, worker_flags=flags) as stack,
            Client(stack.address) as client,
        ):
            audit_id = client.submit_audit(ids=["r1"]).audit_id
            eventually(lambda: [each for each in events(stack) if "s3://late" in str(each)])
            assert client.get_audit(audit_id).state == pb.AUDIT_STATE_RUNNING
            server.start()
            bucket = make_bucket("late")
            client.wait_for_audit(audit_id)
        assert Reports(bucket / "reports").find(audit_id)


def test_namespaces_keep_their_reports_apart(stack, client):
    audit_id = finished(client, ids=["r1"])
    assert Reports.of_snapshot(stack.snapshot).find(audit_id)
    assert not Reports.of_snapshot(stack.snapshot, "staging").find(audit_id)
