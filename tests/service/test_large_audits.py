"""Audits whose results go to the snapshot store. Here that is every audit of over 1,000 targets."""

import os
import shutil
from contextlib import closing

import pytest
from polars.testing import assert_frame_equal

from graphexp import build_reviews, open_audit, run_audit
from graphexp.cli.snapshots import clean
from graphexp.errors import SnapshotError
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp_worker.handlers.expired_results import ExpiredResults
from tests.support.audited import team_reviews
from tests.support.commands import invoke
from tests.support.servers import events, redis_call, running

KEYS = Keys()
SEARCH = {"size": 10, "beam": 16}  # Its chunks have 384 targets.


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    root = tmp_path_factory.mktemp("large") / "store"
    table = team_reviews().with_columns(flagged=team_reviews()["review_id"] != "r7")
    build_reviews(table, out=root, store=True)
    return root


@pytest.fixture(scope="module")
def stack(store):
    settings = {"worker_count": 1, "service_flags": ["--max-redis-rows", 1000], "metrics_port": 0}
    with running(store, store.parent, **settings) as stack:
        yield stack


@pytest.fixture
def connection(stack):
    with closing(RedisConnection(RedisAddress(stack.redis_url))) as connection:
        yield connection


def finished(client, **options):
    audit_id = client.submit_audit(**options).audit_id
    client.wait_for_audit(audit_id)
    return audit_id


def files_of(store, audit_id):
    return sorted(store.glob(f"results/{audit_id}-*/*"))


def assert_as_in_process(client, store, audit_id, folder, **options):
    report = client.wait_for_audit(audit_id, out=folder / "served")
    assert report == run_audit(store, out=folder / "direct", **options)
    assert_frame_equal(open_audit(folder / "served").rows, open_audit(folder / "direct").rows)


@pytest.mark.parametrize("flagged_only", [False, True])
def test_redis_holds_only_checksums(flagged_only, stack, client, store, tmp_path):
    audit_id = finished(client, flagged_only=flagged_only, **SEARCH)
    assert_as_in_process(client, store, audit_id, tmp_path, flagged_only=flagged_only, **SEARCH)
    in_redis = redis_call(stack, "HVALS", KEYS.results(audit_id))
    assert list(map(len, in_redis)) == [8] * len(files_of(store, audit_id)) == [8] * 4
    assert not redis_call(stack, "EXISTS", KEYS.targets(audit_id))
    resumed = next(client.audit_rows(audit_id, cursor=500))
    assert resumed.target_id == open_audit(tmp_path / "direct").rows["review_id"][500]


def test_a_small_audit_stays_in_redis(stack, client, store):
    audit_id = finished(client, ids=["r1", "r5"])
    assert redis_call(stack, "HGET", KEYS.audit(audit_id), "large") == b"0"
    assert not files_of(store, audit_id)


def test_a_lost_file_is_reported(client, store):
    audit_id = finished(client)
    files_of(store, audit_id)[0].unlink()
    with pytest.raises(SnapshotError, match=r"missing .* results/"):
        list(client.audit_tables(audit_id))


def test_results_are_deleted_once_their_audit_has_expired(client, store, connection):
    kept, expired = finished(client), finished(client)
    for audit_id in (kept, expired):
        os.utime(files_of(store, audit_id)[0].parent, (0, 0))
    connection.call("DEL", KEYS.audit(expired))
    ExpiredResults(store).delete_if_due(AuditStore(connection, KEYS))
    assert files_of(store, kept) and not files_of(store, expired)
    assert invoke(clean, store).stdout == f"Deleted the results of audit {kept}\n"


def test_redis_takes_the_results_if_the_store_does_not(stack, client, store, tmp_path):
    """This comes last, since the worker then leaves the store alone for a while."""
    shutil.rmtree(store / "results", ignore_errors=True)
    (store / "results").touch()  # Unlike a lack of permission, this stops root too.
    assert_as_in_process(client, store, finished(client, **SEARCH), tmp_path, **SEARCH)
    assert len(events(stack, "audit results kept in Redis")) == 1
