"""An account is erased from a well-used live graph, through real processes."""

import json
import os
import shutil
import signal
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

import graphexp
from graphexp import Client, Decision, Label, Reinstatement, Score
from graphexp.cli.erase import erase
from graphexp.engine.audit.targets.removed import count_lost
from graphexp.engine.campaigns.dismissals import Dismissals
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import store as stores
from graphexp.engine.snapshot.erasures import Erasures
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.errors import (
    AuditAbortedError,
    DeadlineError,
    InputError,
    NotFoundError,
    UnavailableError,
)
from graphexp.inputs.building.history.earlier_build import Base
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.tables.summary import Summary
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.labelling.sample_store import SampleStore
from graphexp.storage.s3_client import calling_s3
from tests.support.acl import documented_rules
from tests.support.commands import graphexp as command
from tests.support.commands import invoke
from tests.support.detectors import detector
from tests.support.erasure import (
    ACCOUNT,
    MARK,
    NAMELESS,
    OWN_DEVICE,
    QUOTING,
    SHARED_DEVICE,
    build,
    events_about_account,
    export,
    marked_files,
    marked_keys,
    marked_objects,
    review,
)
from tests.support.labelling import Person
from tests.support.live import changes_up_to, log_odds
from tests.support.servers import Server, binary_of, events, metric, redis_call, running
from tests.support.tools import eventually
from tests.support.web import Web

PERSISTENT = ("appendonly yes", "rdbcompression no", "repl-diskless-sync-delay 0")
ON_SHARED_DEVICE = Decision(target_id=SHARED_DEVICE, kind="device", spam=True, time=1.7e9)


@contextmanager
def live(store, folder, compact_events=1000, **settings):
    flags = "--compact-events", compact_events
    settings = {"live": True, "worker_count": 1, "service_flags": flags} | settings
    with running(store, folder, **settings) as stack, Client(stack.address) as client:
        yield stack, client


def noted_commands(stack):
    asked = ("SLOWLOG", "GET", -1), ("COMMANDLOG", "GET", -1, "large-request")
    return [MARK in str(redis_call(stack, *command)) for command in asked]


@pytest.fixture(scope="module")
def erased(tmp_path_factory):
    """It has the stack, what was served before the erasure, and the receipt."""
    folder = tmp_path_factory.mktemp("erasure")
    store, before = folder / "store", SimpleNamespace()
    build(export(), store)
    with live(store, folder, compact_events=20, http_port=0, metrics_port=0) as (stack, client):
        redis_call(stack, "CONFIG", "SET", "rdbcompression", "no")
        client.add_shadow(detector(), name="trial")
        noting = "slowlog-log-slower-than", "commandlog-request-larger-than"
        redis_call(stack, "CONFIG", "SET", noting[0], 0, noting[1], 0, "slowlog-max-len", 10_000)
        others = [review(f"later{n}", f"newcomer{n}") for n in range(10)]
        assert not client.ingest([*events_about_account(), ON_SHARED_DEVICE, QUOTING]).rejected
        redis_call(stack, "CONFIG", "SET", noting[0], -1, noting[1], -1)
        before.commands = noted_commands(stack)
        before.answer = client.explain("by-housemate")
        client.ingest(others)
        eventually(lambda: client.get_snapshot().position)
        client.ingest([review(f"{MARK}-in-log", ACCOUNT), review("last", "housemate")])
        before.report = client.run_audit(by=["reviewer_id", "device_id", "name", "replies_to"])
        with pytest.raises(AuditAbortedError):
            client.run_audit(ids=[ACCOUNT])
        web = Web(stack.console_url)
        sample_id = web.post("/labelling", source="arrivals").headers["location"].split("/")[2]
        items = SampleStore(store).get(sample_id).items
        for place, item in enumerate(items):
            if item.review_id in ("last", f"{MARK}-in-log"):
                Person(web, sample_id).answer(place + 1, "spam")
        Dismissals(store).dismiss(["later0"], by="", reason=f"Friends of {ACCOUNT}")
        shutil.copy(next((store / "events").glob("0*.bin")), store / "events/00001.17.lost")
        shutil.copytree(stores.resolve(store), store / "snapshots/.new.killed.partial")
        (store / "queue/torn-end-20260101").write_text(ACCOUNT)
        before.files, before.keys = marked_files(store), marked_keys(stack.redis_url)
        before.position = client.live_status(wait=True).position

        receipt = client.erase([ACCOUNT, NAMELESS, "stranger"])
        after = SimpleNamespace(files=marked_files(folder), keys=marked_keys(stack.redis_url))
        yield SimpleNamespace(**locals())


def test_no_file_key_or_log_line_has_the_ids_any_longer(erased):
    places = {Path(each).relative_to(erased.store).parts[0] for each in erased.before.files}
    assert places == {"snapshots", "pinned", "events", "reports", "samples", "campaigns", "queue"}
    keys = {key.removeprefix(Keys().prefix).split(":")[-1] for key in erased.before.keys}
    assert keys >= {"log", "seen", "changes", "targets", "set-aside"}
    assert (erased.after.files, erased.after.keys) == ([], [])
    assert all(erased.before.commands) and not any(noted_commands(erased.stack))
    assert not events(erased.stack, level="error")


def test_the_receipt_tells_the_accounts_apart_and_a_repeat_says_so(erased):
    told = [(each.outcome, each.reviews) for each in erased.receipt.accounts]
    assert told == [("erased", 16), ("erased", 1), ("unknown", 0)]
    assert not erased.receipt.left and MARK not in str(erased.receipt)
    flags = "--reviewer", ACCOUNT, "--reviewer", NAMELESS, "--reviewer", "stranger"
    said = command("erase", "--server", erased.stack.address, *flags).stdout
    assert said.count("erased already") == 3 and erased.receipt.erasure_id in said
    for wrong in ("Anonymous", " ", [], 7):
        with pytest.raises(InputError):
            erased.client.erase(wrong)


def test_beliefs_are_a_rebuilds_and_a_shared_link_keeps_its_decision(erased, tmp_path):
    current = graphexp.open_snapshot(erased.store)
    reviews = current.table("reviews").rename({"device_id": "device"})
    assert reviews.height == 301 + 11
    decisions = {"kind": ["device", "reviewer"], "target_id": [SHARED_DEVICE, "housemate"]}
    rebuilt = build(
        reviews.select("review_id", "reviewer_id", "product_id", "rating", "time", "device"),
        tmp_path / "rebuilt",
        decisions=decisions | {"spam": [True, True]},
    )
    # A compaction keeps the centring, which a build would set anew.
    network = review_network(Base.of(rebuilt).tables, current.detector, (1, 5), Summary())
    rebuilt = write_snapshot(network, tmp_path / "under-the-same-detector")
    assert log_odds(current) == pytest.approx(log_odds(rebuilt), abs=1e-6)
    standings = {each.id: each.decision for each in erased.client.explain("by-housemate").standings}
    assert standings[SHARED_DEVICE].spam and standings["housemate"].reason == "Lives with [erased]."


def test_another_reviews_earlier_answer_is_given_again(erased):
    served = erased.before.answer
    (again,) = graphexp.explain(erased.store, "by-housemate", at=served.position)
    assert again.verdict == served.verdict and again.belief == pytest.approx(served.belief)
    with pytest.raises(NotFoundError):
        graphexp.explain(erased.store, f"{MARK}-built0", at=served.position)


def test_reports_samples_and_changes_keep_what_is_not_the_accounts(erased):
    client, web, before = erased.client, erased.web, erased.before.report
    audit_id = next(each.audit_id for each in client.list_audits() if not each.error)
    audit = client.get_audit(audit_id)
    kept = [each.explanation.target_id for each in before.worst_cases]
    kept = [each for each in kept if MARK not in each]
    assert [each.explanation.target_id for each in audit.report.worst_cases] == kept
    assert audit.report.overall == before.overall and audit.rows_expired

    sample = SampleStore(erased.store).get(erased.sample_id)
    assert [sample.items[place].review_id for place in sample.own_labels] == ["last"]
    assert sorted(sample.items[place].review_id for place in sample.waiting) == [
        f"later{n}" for n in range(10)
    ]
    gone = next(n for n, item in enumerate(sample.items, 1) if item.review_id == "[erased]")
    at_sample = f"/labelling/{sample.id}"
    pages = "/live", f"/audits/{audit_id}", at_sample, f"{at_sample}.csv", f"{at_sample}/{gone}"
    for page in pages:
        reply = web.get(page)
        assert (page, reply.status, MARK in reply.text) == (page, 200, False)
    changes = changes_up_to(client, client.live_status().position)
    assert changes and MARK not in str(changes)


def test_audits_count_none_of_the_account(erased):
    report = erased.client.run_audit()
    assert (report.targets, report.removed) == (312, 0)
    assert erased.client.run_audit(of="trial").targets == 312
    shadows = Shadows(erased.store)
    judged = shadows.history_of(shadows.read().entries[0]).records()["review"]
    assert id_digest("later0") in judged and id_digest(f"{MARK}-sent0") not in judged
    assert count_lost(graphexp.open_snapshot(erased.store)) == 0
    counted = {"verdict": "first", "subset": "all"}
    eventually(lambda: metric(erased.stack, "service", "graphexp_running_reviews", **counted) == 11)
    eventually(lambda: metric(erased.stack, "service", "graphexp_erasure_seconds") == 0)


def test_no_late_event_build_or_rollback_brings_it_back(erased):
    client, store = erased.client, erased.store
    late = [*events_about_account(), QUOTING, review(f"{MARK}-by-nobody", "Anonymous")]
    late += [Label(review_id=f"{MARK}-new", spam=True), review(f"{MARK}-new", f" {ACCOUNT}")]
    late += [Reinstatement(review_id=f"{MARK}-built1"), replace(late[1], rating=99)]
    late += [Score(review_id=f"{MARK}-built3", detector="v8", flagged=True)]
    receipt = client.ingest(late)
    assert (receipt.accepted, receipt.repeated, list(receipt.rejected)) == (0, len(late), [])
    assert client.ingest(replace(QUOTING, reason=f"Still with {ACCOUNT}", time=1.71e9)).accepted
    with pytest.raises(NotFoundError, match="erased"):
        client.screen(review("another", ACCOUNT))

    old = {"kind": ["reviewer", "device"], "target_id": [ACCOUNT, OWN_DEVICE], "spam": [True] * 2}
    for options in ({"decisions": old}, {"replace": True}):
        built = build(export(), store, **options)
        assert graphexp.summary_of(built).rules["erased_reviews"] == 13
    command("snapshots", "rollback", store, "--to", stores.read_index(store).snapshots[0].id)
    eventually(lambda: client.get_snapshot().nodes["review"] == 312)
    assert marked_files(erased.folder) == []

    on_own_device = Decision(target_id=OWN_DEVICE, kind="device", spam=True)
    client.ingest(review("second-hand", "buyer", device=OWN_DEVICE))
    assert client.ingest(on_own_device).accepted == 1


def test_one_that_fails_says_why_and_goes_on_once_that_is_mended(erased):
    erased.client.ingest(review("by-leaver", "leaver"))
    (damaged := erased.store / "samples/unreadable.json").write_text("{")
    with (
        Client(erased.stack.address, retry_for=0) as impatient,
        pytest.raises(UnavailableError, match=damaged.stem),
    ):
        impatient.erase("leaver")
    compactions = events(erased.stack, "compaction started")
    damaged.unlink()
    (account,) = erased.client.erase("leaver").accounts
    assert (account.outcome, account.reviews) in (("erased", 1), ("already_erased", 1))
    assert events(erased.stack, "compaction started") == compactions


def test_it_ends_by_itself_whatever_is_killed_and_an_older_redis_is_swept_again(tmp_path):
    store, backup = tmp_path / "store", tmp_path / "backup"
    build(export(), store)
    with (
        Server(binary_of("valkey"), tmp_path / "redis", *PERSISTENT) as redis,
        live(store, tmp_path, redis=redis.url, worker_flags=["--lease", 1]) as (stack, client),
    ):

        def started(event, **fields):
            known = len(events(stack, event, **fields))
            return eventually(lambda: events(stack, event, **fields)[known:], longest_pause=0.01)

        def kill(event, **fields):
            with suppress(ProcessLookupError):
                os.kill(started(event, **fields)[0]["pid"], signal.SIGKILL)

        def restart(child):
            child.wait_or_kill(0)
            child.start()

        def is_swept():
            return redis.call("HGET", Keys().erasures, "sweeps") == b"1"

        client.ingest(events_about_account())
        client.run_audit(size=1)
        shutil.copytree(tmp_path / "redis/appendonlydir", backup)
        stack.workers[0].send_signal(signal.SIGSTOP)
        with pytest.raises(DeadlineError):
            client.erase([ACCOUNT, NAMELESS], timeout=0.3)
        restart(stack.service)
        stack.workers[0].send_signal(signal.SIGCONT)
        kill("compaction started")
        kill("erasure step started", step="sweep")
        started("erasure step started", step="sweep")
        eventually(lambda: not marked_files(store / "events"), longest_pause=0.01)
        restart(stack.workers[0])
        started("erasure step started", step="sweep")
        redis.restart()
        eventually(lambda: not Erasures(store).state().open)
        assert (marked_files(store, tmp_path / "redis"), marked_keys(redis.url)) == ([], [])

        redis.crash()
        shutil.rmtree(tmp_path / "redis/appendonlydir")
        shutil.move(backup, tmp_path / "redis/appendonlydir")
        assert marked_files(tmp_path / "redis")
        redis.restart()
        eventually(is_swept)
        assert (marked_files(store, tmp_path / "redis"), marked_keys(redis.url)) == ([], [])
    (receipt,) = (path for path in (store / "erasures").glob("????????????????.json"))
    assert [each["reviews"] for each in json.loads(receipt.read_text())["accounts"]] == [15, 1]


def test_the_queue_of_a_store_that_was_erased_at_rest_is_swept_at_the_next_start(tmp_path):
    build(export(), store := tmp_path / "store")
    with live(store, tmp_path, worker_flags=["--lease", 1]) as (stack, client):
        client.run_audit(size=1)
        stack.workers[0].wait_or_kill(0)  # So only Redis has the next events.
        client.ingest([review("only-in-redis", "newcomer"), *events_about_account()])
        with pytest.raises(InputError, match="--server"):
            invoke(erase, "--snapshot", store, "--reviewer", ACCOUNT)
    command("erase", "--snapshot", store, "--reviewer", ACCOUNT, "--reviewer", NAMELESS, code=1)
    with live(store, tmp_path) as (stack, client):
        eventually(lambda: events(stack, "erasure swept"))
        assert client.explain("only-in-redis").trees and marked_files(tmp_path) == []


def test_a_bucket_its_caches_and_a_replica_are_swept_or_else_named(bucket, tmp_path):
    with calling_s3(str(bucket)) as s3:
        versioning = {"Status": "Enabled"}
        s3.put_bucket_versioning(Bucket=bucket.bucket, VersioningConfiguration=versioning)
    build(export(), store := f"{bucket}store")
    user = f"user graphexp on >secret {documented_rules()}"
    binary, places = (
        binary_of("valkey"),
        [tmp_path / each for each in ("master", "replica", "cache")],
    )
    with (
        Server(binary, places[0], *PERSISTENT, user) as master,
        Server(
            binary, places[1], *PERSISTENT, user, f"replicaof 127.0.0.1 {master.port}"
        ) as replica,
    ):
        eventually(lambda: b"state=online" in master.call("INFO"))
        url = master.url.replace("//", "//graphexp:secret@")
        with live(store, tmp_path, redis=url) as (stack, client):
            client.ingest(events_about_account())
            client.run_audit(size=1)
            assert all(map(marked_files, places)) and marked_objects(bucket)
            words = (
                "erase",
                "--server",
                stack.address,
                "--reviewer",
                ACCOUNT,
                "--reviewer",
                NAMELESS,
            )
            said = command(*words, code=1).stdout
            assert "Not erased: The append-only files" in said and marked_files(places[0])

            for server in (master, replica):
                allowed = "+info", "+config|get", "+scan", "+bgrewriteaof", "+bgsave"
                allowed += "+slowlog", "+commandlog"
                server.call("ACL", "SETUSER", "graphexp", *allowed)
            assert json.loads(command(*words, "--json").stdout)["left"] == []
            assert marked_files(*places) + marked_objects(bucket) + marked_keys(replica.url) == []
