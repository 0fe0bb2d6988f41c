"""ACLs, idle timeouts and damaged keys. One live stack, with the least ACL, meets them in turn."""

import re
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

import graphexp.runtime.job_queue
from graphexp import Client, Label, Removal, run_audit
from graphexp.errors import AuditAbortedError, GraphExpError, UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.commands import (
    SERVICE_COMMANDS,
    WORKER_COMMANDS,
    acl_name,
)
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.permissions import check_permissions
from graphexp.runtime.job_queue.jobs.status import read_status
from tests.faults.audit_chaos import AUDITS
from tests.support.acl import documented_rules
from tests.support.commands import run_daemon
from tests.support.live import spam_review, store_from
from tests.support.messages import mentions
from tests.support.servers import events, is_serving, metric, running, stopped
from tests.support.tools import eventually
from tests.support.topologies import LOGIN, PASSWORD, USER, OneServer

KEYS = Keys()


def rules_for(commands):
    return ["~graphexp:*", "+hello", *(f"+{acl_name(command)}" for command in commands)]


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    """Each program has a user with no command but its own."""
    rules = " ".join(rules_for(SERVICE_COMMANDS))
    with OneServer(tmp_path_factory.mktemp("redis"), "redis", rules=rules) as redis:
        redis.master.call("ACL", "SETUSER", "worker", "on", ">pass", *rules_for(WORKER_COMMANDS))
        redis.worker_url = redis.url.replace(LOGIN, "worker:pass@")
        yield redis


@pytest.fixture(scope="module")
def stack(redis, reviews, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    settings = {
        "service_flags": ["--compact-events", 3, "--window-events", 1],
        "worker_flags": ["--redis", redis.worker_url, "--lease", 0.5],
        "worker_count": 1,
        "metrics_port": 0,
    }
    with running(
        store_from(reviews, folder), folder, live=True, redis=redis.url, **settings
    ) as stack:
        yield stack


@pytest.fixture
def client(stack):
    eventually(lambda: is_serving(stack.address))
    with Client(stack.address, retry_for=0) as client:
        yield client


def connections_made(redis):
    info = redis.master.call("INFO", "stats").decode()
    return int(re.search(r"total_connections_received:(\d+)", info)[1])


@contextmanager
def denying(redis, user, command):
    redis.master.call("ACL", "SETUSER", user, f"-{command}")
    try:
        yield
    finally:
        redis.master.call("ACL", "SETUSER", user, f"+{command}")


def test_an_explain_succeeds_after_redis_has_closed_the_idle_connections(redis, client):
    client.explain("r1")
    redis.master.call("CONFIG", "SET", "timeout", 1)
    eventually(lambda: b"cmd=xadd" not in redis.master.call("CLIENT", "LIST"))
    redis.master.call("CONFIG", "SET", "timeout", 0)
    assert client.explain("r1").target_id == "r1"
    for call in (lambda: client.explain("r1"), lambda: client.run_audit(ids=["r1"])):
        redis.master.call("CLIENT", "KILL", "USER", USER)
        assert call().snapshot_id


def test_a_script_that_fails_is_a_bug_and_uses_up_its_attempts(redis, stack, client):
    with stopped(stack.workers[0]):
        damaged, sound = (client.submit_audit(ids=[id_]).audit_id for id_ in ("r1", "r2"))
        redis.master.call("SET", KEYS.results(damaged), "not a hash")
    with pytest.raises(AuditAbortedError, match=r"failed 5 times.*finish_chunk\.lua.*is a bug"):
        eventually(lambda: client.get_audit(damaged).expires_at, seconds=30)
        client.wait_for_audit(damaged)
    assert client.wait_for_audit(sound).targets == 1
    assert metric(stack, "worker", "graphexp_worker_jobs_total", outcome="failed") == 4


def test_a_script_that_fails_in_the_service_is_no_outage(redis, stack, client):
    redis.master.call("RENAME", KEYS.all_audits, "kept")
    redis.master.call("SET", KEYS.all_audits, "not a sorted set")
    try:
        with pytest.raises(GraphExpError, match=r"submit_audit\.lua.*is a bug") as raised:
            client.submit_audit(ids=["r1"])
    finally:
        redis.master.call("RENAME", "kept", KEYS.all_audits)
    assert raised.value.status == "INTERNAL"
    assert events(stack, "Redis command failed", process="service", level="error")


def test_an_audit_whose_jobs_are_lost_is_repaired_while_another_runs(redis, stack, client):
    with stopped(stack.workers[0]):
        first = client.submit_audit(flagged_only=True).audit_id
        redis.master.call("DEL", KEYS.audit_queue)
        other = client.submit_audit(**AUDITS[0] | {"budget": 50_000, "size": 8}).audit_id
    eventually(lambda: client.get_audit(first).expires_at, seconds=30)
    assert not client.get_audit(other).expires_at
    client.cancel_audit(other)
    assert client.wait_for_audit(first) == run_audit(stack.snapshot, flagged_only=True)


def test_each_program_does_all_its_work_with_its_own_commands(redis, stack, client):
    redis.master.call("ACL", "LOG", "RESET")
    client.ingest([spam_review(1), Label(review_id="r1", spam=True)])
    assert client.run_audit(ids=["r1", "r5", "new1"]).targets == 3
    client.ingest(Removal(review_id="r2"))
    eventually(lambda: client.get_snapshot().position)
    assert client.explain("new1").verdict.flagged
    assert list(client.list_audits())
    assert redis.master.call("ACL", "LOG") == []


def test_a_worker_that_loses_a_command_names_it_once_and_waits(redis, stack, client):
    with denying(redis, "worker", "xgroup|create"):
        redis.master.call("DEL", KEYS.explain_queue)
        eventually(lambda: not is_serving(stack.address), seconds=10)
        connections = connections_made(redis)
        time.sleep(1.5)
        assert connections_made(redis) - connections < 5
    (message,) = events(stack, "Redis denied a command", process="worker")
    assert mentions(message["reason"], "XGROUP CREATE", "ACL", "+xgroup|create")
    eventually(lambda: is_serving(stack.address))
    assert client.explain("r1").target_id == "r1"


def test_a_service_that_loses_a_command_tells_its_callers_which(redis, stack, client):
    with denying(redis, USER, "zadd"):
        eventually(lambda: not is_serving(stack.address), seconds=10)
        with pytest.raises(UnavailableError, match="may not run ZADD"):
            client.explain("r1")
    assert len(events(stack, "Redis denied a command", process="service")) == 1


def test_a_denied_command_leaves_no_script_half_done(redis, client):
    """Or the repeat would find what the first try left, and be acknowledged with nothing queued."""

    def submit():
        return client.submit_audit(ids=["r1"], idempotency_key="denied at first").audit_id

    def ingest():
        return client.ingest(spam_review(2))

    for command, call in (("del", submit), ("xadd", ingest), ("hsetnx", ingest)):
        with denying(redis, USER, command), pytest.raises(UnavailableError, match=command.upper()):
            call()
    assert ingest().accepted == 1
    assert submit() in [audit.audit_id for audit in client.list_audits()]


def test_a_worker_that_lacks_a_command_does_not_start(reviews, tmp_path):
    with OneServer(tmp_path, "valkey", rules="~* +@all -xgroup -xclaim") as redis:
        done = run_daemon("worker", "--snapshot", reviews.path, "--redis", redis.url)
    assert (done.returncode, done.stdout) == (1, "")
    named = re.findall(r"X[A-Z]+(?: [A-Z]+)?", done.stderr)
    assert named == [
        "XCLAIM",
        "XGROUP CREATE",
        "XGROUP DELCONSUMER",
    ]
    assert len(done.stderr.splitlines()) == 1 and PASSWORD not in done.stderr


@pytest.mark.parametrize("flavour", ["valkey", "redis"])
def test_a_denial_is_no_outage_however_the_server_words_it(flavour, tmp_path):
    with (
        OneServer(tmp_path, flavour, rules=documented_rules()) as redis,
        closing(RedisConnection(RedisAddress(redis.url))) as connection,
    ):
        check_permissions(connection, KEYS, SERVICE_COMMANDS + WORKER_COMMANDS)
        assert read_status(connection, KEYS).memory is None
        for rules, words in (
            (["-hvals"], "denied the script read_status"),
            (["+hvals", "resetkeys", "~other:*"], "key"),
            (["-evalsha"], "evalsha"),
        ):
            redis.set_rules(*rules)
            with pytest.raises(UnavailableError, match=f"{words}.*Give the user the ACL"):
                read_status(connection, KEYS)


def test_the_docs_and_the_check_list_every_command_that_the_code_sends_and_no_other():
    runtime = Path(graphexp.runtime.job_queue.__file__).parents[1]
    files = [
        *runtime.glob("job_queue/**/*.lua"),
        *runtime.glob("job_queue/**/*.py"),
        *runtime.glob("live_log/*.py"),
    ]
    code = "".join(
        path.read_text() for path in files if path.stem not in ("failures", "sentinels", "script")
    )
    sent = r"""(?:\.call\(|call_unless\('\w+', |command = |return |\(\(|\[\()\s*['"]([A-Z]+)['"]"""
    used = {name.lower() for name in re.findall(sent, code)} - {"config", "info", "role"}
    checked = rules_for(SERVICE_COMMANDS + WORKER_COMMANDS)
    assert set(documented_rules().split()) == set(checked)
    assert used == {rule[1:].partition("|")[0] for rule in checked[1:]}
