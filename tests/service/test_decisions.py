"""Decisions, reinstatements, hashed links and Screen, through a real service and its workers."""

import shutil
import time
import urllib.request
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

import graphexp
from graphexp import Client, Decision, FreshReview, Label, NewReview, Reinstatement, Removal
from graphexp.cli.snapshots import clean
from graphexp.common.links import KEY_FILE_VARIABLE, link_id
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger import Ledger
from graphexp.errors import InputError, NotFoundError, UnavailableError
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.launcher.stack import Stack
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.samples.drawing import draw_from_snapshot
from tests.support.commands import invoke
from tests.support.live import changes_up_to, logged
from tests.support.messages import mentions
from tests.support.servers import events, metric, redis_call, running, stopped
from tests.support.tools import eventually
from tests.support.web import Web

KEY = b"a key for the tests"
SECRET = "secret-device"
"""Every link's value starts with this."""


def review(number, **given):
    fields = {
        "review_id": f"r{number}",
        "reviewer_id": f"u{number // 2}",
        "product_id": f"p{number % 3}",
        "prior": 0.1 + number % 7 / 100,
        "rating": 1.0 + number % 5,
        "time": 1.6e9 + 3600.5 * number,
        "columns": {"words": 10.0 + number},
        "links": {"device": f"{SECRET}-{number // 4}"},
    }
    return NewReview(**fields | given)


def build(store, reviews, **options):
    rows = [
        {name: getattr(each, name) for name in ("review_id", "reviewer_id", "product_id", "prior")}
        | {"rating": each.rating, "time": round(1000 * each.time), **each.columns, **each.links}
        for each in reviews
    ]
    table = pl.DataFrame(rows).with_columns(pl.from_epoch("time", "ms"))
    return graphexp.build_reviews(
        table, links={"device": "device"}, link_key=KEY, out=store, store=True, **options
    )


def live(store, **settings):
    (key_file := store.parent / "key").write_bytes(KEY + b"\n")
    return running(store, store.parent, live=True, link_key_file=key_file, **settings)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    store = tmp_path_factory.mktemp("decisions") / "store"
    build(store, map(review, range(80)))
    return store


@pytest.fixture(scope="module")
def stack(store):
    flags = ["--log-level", "debug"]
    settings = {"service_flags": flags, "worker_flags": flags, "http_port": 0, "metrics_port": 0}
    with live(store, worker_count=2, **settings) as stack:
        yield stack


@pytest.fixture
def client(stack):
    with Client(stack.address, request_id="traced") as client:
        yield client


def counts(receipt):
    assert not receipt.rejected
    return receipt.accepted, receipt.repeated


def reasons(client, *sent):
    receipt = client.ingest(sent)
    assert len(receipt.rejected) == len(sent)
    return [each.reason for each in receipt.rejected]


def archived(store, client):
    position = client.live_status().position
    eventually(lambda: Ledger(store).last_position() >= position)
    return [event for batch in Ledger(store).events_between(0, position) for event in batch]


def is_decided(client, review_id):
    return client.explain(review_id).belief[1] == 1


def test_a_decision_that_is_sent_again_undoes_nothing(stack, client, store):
    undated, dated = Decision(target_id="r0", by="ana"), Decision(target_id="r2", time=1.7e9)
    before = metric(stack, "service", "graphexp_decisions_total", target="review")
    assert counts(client.ingest([undated, dated, undated])) == (2, 1)
    assert is_decided(client, "r0") and is_decided(client, "r2")
    assert counts(client.ingest([undated, Decision(target_id="r2", spam=None), dated])) == (1, 2)
    assert not is_decided(client, "r2")
    assert counts(client.ingest(replace(dated, time=1.8e9))) == (1, 0)
    assert metric(stack, "service", "graphexp_decisions_total", target="review") == before + 4
    (taken,) = (each.decision for each in archived(store, client) if each.decision.by == "ana")
    assert taken.kind == "review" and taken.time == pytest.approx(time.time(), abs=600)


def test_a_decision_may_come_before_its_target(client):
    assert counts(client.ingest(Decision(target_id="r100"))) == (1, 0)
    assert client.screen(review(100)).belief[1] == 1


def test_a_decided_review_is_not_drawn_for_labelling(store):
    admission = Admission(graphexp.open_snapshot(store))
    decided = logged([Decision(target_id=f"r{number}") for number in range(2, 80)])
    sample = draw_from_snapshot(admission, decided, head_position=len(decided))
    assert {item.review_id for item in sample.items} == {"r0", "r1"}


def test_a_wrong_decision_is_rejected_with_its_remedy(client):
    card, product, nobody, blank, long, early = reasons(
        client,
        Decision(target_id=SECRET, kind="card"),
        Decision(target_id="p1", kind="product"),
        Decision(target_id="Anonymous", kind="reviewer"),
        Decision(target_id="0.0.0.0", kind="device"),
        Decision(target_id="r1", reason="x" * 5000),
        Decision(target_id="r1", expires="soon"),
    )
    assert mentions(card, "card", "device", "--link") and mentions(product, "reviewer")
    assert "placeholder" in nobody and "placeholder" in blank
    assert mentions(long, "reason", "2,048") and mentions(early, "expires")


def test_an_accounts_id_is_not_taken_for_a_reviews(client):
    client.ingest(review(102, reviewer_id="newcomer"))
    for account in ("u3", "newcomer"):
        mistakes = Decision(target_id=account), Label(review_id=account, spam=True)
        assert all(mentions(each, "account", "reviewer") for each in reasons(client, *mistakes))
    shared_id = [Label(review_id="u3", spam=True), review(104, review_id="u3")]
    assert counts(client.ingest(shared_id)) == (2, 0)
    assert counts(client.ingest(Decision(target_id="u3", spam=False))) == (1, 0)


def test_other_links_are_a_conflict_and_placeholders_are_none(client):
    unlinked = review(108, links={"device": " Unknown ", "ip": None})
    assert counts(client.ingest([review(8), review(106), unlinked])) == (2, 1)
    assert counts(client.ingest([review(106), replace(unlinked, links=None)])) == (0, 2)
    moved = [review(number, links={"device": f"{SECRET}-other"}) for number in (8, 106)]
    assert all("links" in each for each in reasons(client, *moved))


def test_a_review_can_be_removed_and_reinstated_again_and_again(client):
    before = client.explain("r12").belief[1]
    for review_id, arrival in (("r12", []), ("r110", [review(110)]), ("r110", [])):
        cycle = [Removal(review_id=review_id), Reinstatement(review_id=review_id)]
        receipt = client.ingest([*arrival, *cycle, *cycle, cycle[1]])
        assert counts(receipt) == (4 + len(arrival), 1)
        if review_id == "r12":
            assert client.explain("r12").belief[1] == pytest.approx(before, abs=1e-6)
    assert counts(client.ingest([review(12), review(110)])) == (0, 2)
    unknown, *conflicts = reasons(
        client, Reinstatement(review_id="nil"), review(12, prior=0.9), review(110, prior=0.9)
    )
    assert "Check the id" in unknown and all("Another review" in each for each in conflicts)


def test_a_caller_cannot_say_what_is_reinstated(client, store):
    client.ingest(Removal(review_id="r14"))
    forged = pb.NewReview(review_id="r14", reviewer_id="forged", product_id="p0", prior=0.9)
    named = (pb.Reinstatement(review_id=each, review=forged) for each in ("r14", "nil"))
    request = pb.IngestRequest(events=[pb.Event(reinstatement=each) for each in named])
    assert client._connection.stub.Ingest(request).receipt.accepted == 1
    taken = [each for each in archived(store, client) if each.HasField("reinstatement")]
    assert taken[-1].reinstatement.review == as_logged(review(14))


def as_logged(sent):
    fields = {name: getattr(sent, name) for name in sent.__slots__}
    links = {kind: link_id(value, KEY) for kind, value in sent.links.items()}
    return pb.NewReview(**fields | {"links": links})


def test_two_workers_end_a_decision_with_one_event(stack, client, store):
    assert counts(client.ingest(Decision(target_id="r16", expires="2020-01-01"))) == (1, 0)
    assert not is_decided(client, "r16")
    with stopped(stack.workers[0]), stopped(stack.workers[1]):  # So both find it overdue.
        expires = time.time() + 0.3
        position = client.ingest(Decision(target_id="r18", expires=expires)).position
        eventually(lambda: time.time() > expires)
    eventually(lambda: not is_decided(client, "r18"))
    assert sum(each.HasField("expiry") for each in archived(store, client)) == 1
    changes = changes_up_to(client, position + 1, after=position - 1)
    assert [
        (each.flagged, each.cause, each.cause_kind) for each in changes if each.review_id == "r18"
    ] == [(True, "decision", "review"), (False, "decision", "review")]


def test_screen_ingests_once_and_explains(client):
    why = client.screen(review(112, review_id=" r112 "), size=3)
    assert why == client.explain("r112", size=3) == client.screen(review(112), size=3)
    assert why.position == client.live_status().position and not why.provisional
    with pytest.raises(InputError, match="Another review"):
        client.screen(review(112, prior=0.9))
    with pytest.raises(InputError, match="max-budget"):
        client.screen(review(114), method="exact", budget=10**9)
    with pytest.raises(NotFoundError):
        client.explain("r114")


def test_a_links_value_goes_no_further_than_the_service(stack, client, store, monkeypatch):
    value, web = f"{SECRET}-5", Web(stack.console_url)
    fresh = FreshReview(reviewer_id="new", product_id="p1", prior=0.1, links={"device": value})
    innocent = client.explain(fresh).belief[1]
    receipt = client.ingest([Decision(target_id=value, kind=kind) for kind in ("device", "card")])
    assert receipt.accepted == 1 and SECRET not in str(receipt)
    link, (streamed,) = client.explain(value, kind="device"), client.explain_stream([fresh])
    assert link.target_id == link_id(value, KEY) and link.belief[1] == 1
    assert link == client.explain(link.target_id, kind="device")
    assert innocent < 0.2 and streamed.belief[1] > 0.8
    assert web.call("Explain", {"targetId": f"{SECRET}-nil", "kind": "device"}).status == 404
    web.get(f"/search?id={value}")

    archived(store, client)
    assert graphexp.explain(store, value, kind="device", link_key=KEY) == [link]
    with pytest.raises(InputError, match="link-key-file"):
        graphexp.explain(store, fresh)
    monkeypatch.setenv(KEY_FILE_VARIABLE, str(stack.link_key_file))
    assert graphexp.explain(store, [fresh]) == [streamed]

    ports = [entry["metrics_port"] for entry in events(stack) if "metrics_port" in entry]
    pages = [urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read() for port in ports]
    in_redis = redis_call(stack, "XRANGE", Keys().live["log"], "-", "+")
    ledger_files = [path.read_bytes() for path in (store / "events").iterdir()]
    for text in (*pages, str(in_redis).encode(), *ledger_files, Path(stack.log.name).read_bytes()):
        assert SECRET.encode() not in text
    assert link.target_id not in Path(stack.log.name).read_text()


def test_a_missing_or_wrong_key_is_refused(store, reviews, tmp_path):
    (wrong := tmp_path / "key").write_text("another key")
    for snapshot, key_file, cause in ((store, None, "are hashed"), (store, wrong, "another key")):
        with pytest.raises(InputError, match=f"{cause}.*--link-key-file"):
            Stack(snapshot=snapshot, live=True, link_key_file=key_file).check()
    Stack(snapshot=reviews.path, link_key_file=wrong).check()  # It has no links.
    with pytest.raises(UnavailableError, match="did not start"), running(store, tmp_path):
        pass
    assert "--link-key-file" in (tmp_path / "stack.log").read_text()


def test_repeats_and_reinstatements_outlast_compactions_an_empty_redis_and_a_clean(tmp_path):
    store, loner = tmp_path / "store", review(200, reviewer_id="loner")
    build(store, [*map(review, range(40)), loner])
    passing, dated = review(202), Decision(target_id="u1", kind="reviewer", time=1.7e9 + 0.25)
    undated = Decision(target_id="r200", reason="Paid for")
    removals = [Removal(review_id=each) for each in ("r4", "r8", "r200", "r202")]
    settings = {"worker_count": 1, "service_flags": ["--compact-events", 8]}
    with live(store, **settings) as stack, Client(stack.address) as client:
        withdrawal = Decision(target_id="u1", kind="reviewer", spam=None)
        position = client.ingest([passing, dated, withdrawal, undated, *removals]).position
        eventually(lambda: client.get_snapshot().position == position, 120)
        back = [Reinstatement(review_id=each) for each in ("r4", "r202")]
        later = [Decision(target_id="r4", time=1.7e9), review(204, reviewer_id="late")]
        assert counts(client.ingest([dated, withdrawal, undated, *back, *later])) == (4, 3)
        taken = [each.reinstatement.review for each in archived(store, client)[-4:-2]]
        assert taken == [as_logged(review(4)), as_logged(passing)]

    shutil.rmtree(store / "queue")
    invoke(clean, store, "--keep", 1, "--hours", 0, "--appeal-days", 0)
    with live(store, **settings) as stack, Client(stack.address) as client:
        assert counts(client.ingest([dated, *back, *later, passing, review(4)])) == (0, 7)
        assert is_decided(client, "r4")
        forgotten, mistake = reasons(
            client, Reinstatement(review_id="r200"), Decision(target_id="late")
        )
        assert mentions(forgotten, "--appeal-days") and "account" in mistake
        # Its account, its product and its device have other reviews.
        assert counts(client.ingest(Reinstatement(review_id="r8"))) == (1, 0)
        kept = archived(store, client)
    assert kept[-1].reinstatement.review == as_logged(review(8))
    assert [each.decision.target_id for each in kept if each.HasField("decision")] == [
        "u1",
        "u1",
        "r4",
    ]
    assert kept[0].review == as_logged(passing)
    rebuilt = build(store, [*map(review, range(40)), loner])
    assert rebuilt.kinds["review"] == 42
