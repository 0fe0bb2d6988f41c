"""Sentinel and Cluster, on redis-server."""

from contextlib import ExitStack

from graphexp import Client, NewReview, build_reviews, explain, run_audit
from graphexp.runtime.job_queue.keys import Keys
from tests.faults.chaos import AUDITS
from tests.support.servers import Server, binary_of, running
from tests.support.tools import eventually, free_port

NEW_REVIEW = NewReview(review_id="new", reviewer_id="new", product_id="p1", prior=0.99)


def test_an_audit_explains_and_events_ride_out_a_sentinel_failover(reviews, tmp_path):
    with ExitStack() as undo:

        def start(name, *settings):
            return undo.enter_context(Server(binary_of("redis"), tmp_path / name, *settings))

        master = start("master", "repl-diskless-sync-delay 0")
        replica = start("replica", f"replicaof 127.0.0.1 {master.port}")
        eventually(lambda: b"master_link_status:up" in replica.call("INFO"))
        watch = (
            f"sentinel monitor main 127.0.0.1 {master.port} 1",
            "sentinel down-after-milliseconds main 1000",
        )
        sentinel = start("sentinel", *watch)
        eventually(
            lambda: any(b"ok" in known for known in sentinel.call("SENTINEL", "REPLICAS", "main"))
        )
        url = f"redis+sentinel://127.0.0.1:{sentinel.port}/main"
        store = build_reviews(base=reviews, out=tmp_path / "store", store=True).path.parents[1]
        stack = undo.enter_context(
            running(store, tmp_path, live=True, redis=url, worker_flags=["--lease", 1])
        )
        client = undo.enter_context(Client(stack.address, retry_for=60))

        audit = client.submit_audit(**AUDITS[0]).audit_id
        assert eventually(lambda: client.get_audit(audit).completed) < 6000
        assert client.explain("r1") == explain(store, "r1")[0]
        client.ingest(NEW_REVIEW)
        master.crash()
        assert client.explain(NEW_REVIEW.review_id).position == 1
        assert client.wait_for_audit(audit) == run_audit(store, **AUDITS[0])
        assert replica.call("ROLE")[0] == b"master"


def test_everything_works_on_a_cluster_entered_at_the_wrong_node(reviews, tmp_path):
    with ExitStack() as undo:
        buses = [free_port() for _ in range(3)]
        nodes = [
            undo.enter_context(
                Server(
                    binary_of("redis"),
                    tmp_path / str(bus),
                    "cluster-enabled yes",
                    f"cluster-port {bus}",
                )
            )
            for bus in buses
        ]
        for at, node in enumerate(nodes):
            node.call("CLUSTER", "ADDSLOTSRANGE", 5462 * at, min(5462 * (at + 1), 16384) - 1)
            node.call("CLUSTER", "MEET", "127.0.0.1", nodes[0].port, buses[0])
        eventually(
            lambda: all(b"cluster_state:ok" in node.call("CLUSTER", "INFO") for node in nodes)
        )
        owner = nodes.pop(nodes[0].call("CLUSTER", "KEYSLOT", Keys().audit_queue) // 5462)
        url = "redis+cluster://" + ",".join(f"127.0.0.1:{node.port}" for node in nodes)
        store = build_reviews(base=reviews, out=tmp_path / "store", store=True).path.parents[1]
        stack = undo.enter_context(running(store, tmp_path, live=True, redis=url, worker_count=1))
        client = undo.enter_context(Client(stack.address, retry_for=0))

        assert list(client.explain_stream(["r1", "r2"])) == explain(store, ["r1", "r2"])
        assert client.run_audit(flagged_only=True) == run_audit(store, flagged_only=True)
        client.ingest(NEW_REVIEW)
        assert next(client.watch(after=0)).cause_id == NEW_REVIEW.review_id
        assert [audit.completed for audit in client.list_audits()] == [600]
        assert [bool(node.call("DBSIZE")) for node in (owner, *nodes)] == [True, False, False]
