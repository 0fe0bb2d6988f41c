"""Failovers, lagging replicas and moving slots."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest

from graphexp import Client, explain, open_snapshot, run_audit
from graphexp.common.audit_options import AuditOptions
from graphexp.engine.audit.targets.plan import plan_audit
from graphexp.errors import UnavailableError
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from tests.faults.audit_chaos import AUDITS
from tests.support.acl import documented_rules
from tests.support.live import spam_review, store_from, watch_into
from tests.support.servers import Server, binary_of, events, metric, running, stopped
from tests.support.tools import await_more, eventually, repeating
from tests.support.topologies import Cluster, OneServer, SentinelGroup, is_linked

MANY_AUDITS = ["--max-audits", 10_000]


def watching(client):
    changes = []
    threading.Thread(target=watch_into, args=(changes, client), daemon=True).start()
    return changes


def assert_each_review_arrived_once(stack, client, changes, count):
    """They were sent one by one, so a repeat or a gap would show in the positions."""
    assert client.live_status(wait=True).position == count
    expected = [(number + 1, spam_review(number).review_id) for number in range(count)]
    eventually(lambda: changes and changes[-1].position == count)
    own_changes = [change for change in changes if change.review_id == change.cause_id]
    assert [(change.position, change.review_id) for change in own_changes] == expected
    in_window = {"verdict": "first", "subset": "all"}
    eventually(lambda: metric(stack, "service", "graphexp_running_reviews", **in_window) == count)
    assert not events(stack, level="error")


@pytest.mark.parametrize(("flavour", "replicas"), [("valkey", 1), ("redis", 2)])
def test_a_planned_failover_loses_no_accepted_audit(reviews, tmp_path, flavour, replicas):
    with (
        SentinelGroup(tmp_path, flavour, replicas=replicas) as group,
        running(
            reviews, tmp_path, redis=group.url, worker_count=1, service_flags=MANY_AUDITS
        ) as stack,
        Client(stack.address) as client,
    ):

        def submit(number):
            audit_id = client.submit_audit(ids=[f"r{number}"]).audit_id
            return client.get_audit(audit_id).audit_id

        with repeating(submit, submit, pause=0.05) as accepted:
            await_more(*accepted)
            group.fail_over()
            await_more(*accepted)
        audit_ids = sorted(accepted[0] + accepted[1])
        stored = group.master.call("ZRANGE", Keys().all_audits, 0, -1)
        assert sorted(map(bytes.decode, stored)) == audit_ids
        assert sorted(audit.audit_id for audit in client.list_audits()) == audit_ids
        assert {client.wait_for_audit(audit_id).targets for audit_id in audit_ids} == {1}


def test_events_explains_and_an_audit_ride_out_a_planned_failover_and_a_crash(reviews, tmp_path):
    store = store_from(reviews, tmp_path)
    first = open_snapshot(store).path
    settings = {"live": True, "metrics_port": 0, "worker_flags": ["--lease", 1]}
    with (
        SentinelGroup(tmp_path, "redis") as group,
        running(store, tmp_path, redis=group.url, **settings) as stack,
        Client(stack.address, retry_for=60) as client,
    ):
        audit, changes = client.submit_audit(**AUDITS[0]).audit_id, watching(client)

        def ingest(number):
            receipt = client.ingest(spam_review(number))
            assert client.explain(spam_review(number).review_id).position >= receipt.position

        with repeating(ingest, pause=0.05) as (sent,):
            await_more(sent)
            old_master = group.master
            group.fail_over()
            await_more(sent)
            # Sentinel itself would do this some ten seconds later.
            old_master.call("REPLICAOF", "127.0.0.1", group.master.port)
            group.await_health()
            with stopped(old_master.child), Client(stack.address, retry_for=0) as hasty:
                assert hasty.explain("r1").target_id == "r1"
                await_more(sent)  # Once the Sentinels find that replica down.
            group.await_health()
            group.master.crash()
            await_more(sent)
            group.sentinels[-1].crash()  # The only one in the URL.
            await_more(sent)
        assert_each_review_arrived_once(stack, client, changes, len(sent))
        assert client.wait_for_audit(audit) == run_audit(first, **AUDITS[0])


@pytest.mark.parametrize(("flavour", "extra_rule"), [("valkey", "-role"), ("redis", "+role")])
def test_a_repeated_submit_waits_for_a_lagging_replica_as_the_first_does(
    reviews, tmp_path, flavour, extra_rule
):
    """So does a cancel. Each call has a connection that has never written."""
    plan = plan_audit(reviews, AuditOptions(ids=["r1"]))
    settings = {"request_id": "r", "result_ttl": 60, "max_open_audits": 9, "window": 2}
    with OneServer(tmp_path, flavour) as redis, ThreadPoolExecutor() as pool:
        redis.set_rules(extra_rule)
        follows = f"replicaof 127.0.0.1 {redis.master.port}"

        def with_store(action):
            with closing(RedisConnection(RedisAddress(redis.url))) as connection:
                return action(AuditStore(connection, Keys()))

        def submit(store):
            return store.submit(plan, idempotency_key="key", **settings)

        def repeat(store):
            return store.find_submitted("key", plan.options)

        with Server(binary_of(flavour), tmp_path / "replica", follows) as replica:
            eventually(lambda: is_linked(replica) and redis.master.call("WAIT", 1, 10))
            with stopped(replica.child):
                calls = [pool.submit(with_store, submit)]
                (audit_id,) = eventually(lambda: redis.master.call("HKEYS", Keys().open_audits))
                for action in (repeat, submit, lambda store: store.cancel(audit_id.decode())):
                    calls.append(pool.submit(with_store, action))
                for call in calls:
                    with pytest.raises(UnavailableError, match="a replica lags"):
                        call.result()
            assert replica.call("EXISTS", Keys().audit(with_store(repeat).id))


def test_no_call_fails_while_a_clusters_slot_moves_and_its_failover_loses_nothing(
    reviews, tmp_path
):
    """It also starts at the wrong node, and has only the ACL that the docs give."""
    store = store_from(reviews, tmp_path)
    first = open_snapshot(store).path
    settings = {"live": True, "metrics_port": 0, "worker_flags": ["--lease", 2]}
    with (
        Cluster(tmp_path, "redis", rules=documented_rules("cluster"), replicated=True) as cluster,
        running(store, tmp_path, redis=cluster.url, worker_count=1, **settings) as stack,
        Client(stack.address, retry_for=0) as client,
    ):
        assert list(client.explain_stream(["r1", "r2"])) == explain(store, ["r1", "r2"])
        audit, changes = client.submit_audit(**AUDITS[0]).audit_id, watching(client)
        actions = (
            lambda number: client.ingest(spam_review(number)).accepted,
            lambda _: client.explain("r1").target_id,
            lambda _: client.get_audit(audit).audit_id,
        )

        with repeating(*actions, pause=0.05) as results:
            # The second outlasts a lease, and the patience with a silent Redis or a slow log.
            for seconds in (0, 6):
                await_more(*results)
                cluster.migrate_slot(half_way=partial(time.sleep, seconds))
            await_more(*results)
        assert [set(returned) for returned in results] == [{1}, {"r1"}, {audit}]
        assert_each_review_arrived_once(stack, client, changes, len(results[0]))
        assert client.wait_for_audit(audit) == run_audit(first, **AUDITS[0])
        cluster.migrate_slot(half_way=lambda: [client.explain("r1") for _ in range(20)])
        assert not events(stack, "queue unavailable")
        assert [shard for shard in cluster.shards if shard.call("DBSIZE")] == [cluster.master]

        with Client(stack.address, retry_for=60) as patient:
            count = patient.ingest(spam_review(len(results[0]))).position
            for server in cluster.servers:
                server.call("CONFIG", "SET", "cluster-node-timeout", 1000)
            cluster.master.crash()
            assert patient.ingest(spam_review(count)).position == count + 1
            assert patient.get_audit(audit).completed == 6000
