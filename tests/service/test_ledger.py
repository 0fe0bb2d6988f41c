"""The store's ledger is the one truth of a live graph, through real processes."""

import shutil
from contextlib import contextmanager
from functools import partial

import polars as pl
import pytest

import graphexp
from graphexp import Client, Decision, Label, NewReview, Reinstatement, Removal, Score
from graphexp.cli.ingest import ingest
from graphexp.cli.snapshots import clean, rollback
from graphexp.engine.live.ledger import Ledger
from graphexp.errors import InputError, UnavailableError
from tests.support.buckets import ignoring_conditions, make_bucket, only_these_keys, s3_server
from tests.support.commands import invoke
from tests.support.detectors import STEADY_FEATURES, detector, labelled_reviews
from tests.support.live import World, archive_events, ids_of
from tests.support.servers import Server, binary_of, events, running
from tests.support.tools import eventually


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def world(store):
    world = World(4, reviews=300, reviewers=900, products=3)
    world.build(store, store=True)
    return world


@contextmanager
def live(store, folder, **settings):
    settings = {"worker_count": 1} | settings
    with running(store, folder, live=True, **settings) as stack, Client(stack.address) as client:
        yield stack, client


def archived(store, receipt):
    assert not receipt.rejected
    eventually(lambda: Ledger(store).last_position() >= receipt.position)


def present(client, review_ids):
    return {
        each.target_id for each in client.explain_stream(list(review_ids), size=1) if each.trees
    }


def refusal(store, folder, **settings):
    """What the service says when it does not start."""
    folder.mkdir()
    with pytest.raises(UnavailableError, match="did not start"), running(store, folder, **settings):
        pass
    return (folder / "stack.log").read_text()


def test_the_ledger_wins_over_an_older_redis_and_takes_what_only_that_has(world, store, tmp_path):
    first, queue, copy = list(world.reviews), store / "queue", tmp_path / "copy"
    only_in_copy = [world.new_review(), Removal(review_id="r1"), Label(review_id="r2", spam=True)]
    only_in_copy += [Score(review_id="r3", detector="v8", score=1)]
    only_in_copy += [Decision(target_id="r4"), Removal(review_id="r5")]
    back = [Reinstatement(review_id="r5")]
    overruled = [Label(review_id="r3", spam=True), Decision(target_id="r6")]
    overruling = [Label(review_id="r3", spam=False), Decision(target_id="r6", spam=False)]
    overruled.append(Score(review_id="r3", detector="v7", score=1))
    overruling.append(Score(review_id="r3", detector="v7", score=2))
    with live(store, tmp_path) as (stack, client):
        archived(store, client.ingest([world.new_review() for _ in range(100)]))
        shutil.copytree(queue, copy)
        stack.workers[0].wait_or_kill(0)  # So the next events never reach the ledger.
        client.ingest([*only_in_copy, *back, *overruled])
    shutil.move(queue, with_tail := tmp_path / "with-tail")

    with live(store, tmp_path, data_dir=copy) as (_, client):
        later = [world.new_review() for _ in range(300)]
        archived(
            store,
            client.ingest([*later, Removal(review_id="r0"), *overruling]),
        )
        served = client.explain(later[-1].review_id)

    with live(store, tmp_path, data_dir=with_tail) as (stack, client):
        assert present(client, world.reviews) == world.reviews.keys() - {"r0", "r1"}
        again = client.ingest([*later, *only_in_copy[:-1], *back, *overruling])
        assert (again.accepted, again.repeated) == (0, 309)
    assert [(each["restored"], each["rescued"]) for each in events(stack, "log restored")] == [
        (404, 7)
    ]
    assert graphexp.explain(store, served.target_id, at=served.position) == [served]
    assert graphexp.run_audit(store).targets == len(first) + 401 - 2


def test_a_redis_that_comes_back_older_under_a_service_loses_nothing(world, store, tmp_path):
    kept, after_backup, later = ([world.new_review() for _ in range(n)] for n in (10, 10, 3))
    with (
        Server(binary_of("valkey"), tmp_path / "redis") as redis,
        live(store, tmp_path, redis=redis.url) as (stack, client),
    ):
        client.ingest(kept)
        redis.call("SAVE")
        archived(store, client.ingest([*after_backup, world.removal(kept[0].review_id)]))
        redis.restart()
        receipt = client.ingest([*later, *kept, *after_backup])
        assert (receipt.accepted, receipt.position, list(receipt.rejected)) == (3, 24, [])
        assert present(client, [*world.reviews, kept[0].review_id]) == world.reviews.keys()
        served = client.explain(after_backup[0].review_id)

        other = tmp_path / "other"
        World(4, reviews=300, reviewers=900, products=3).build(other, store=True)
        assert "another store" in refusal(other, tmp_path / "wrong", live=True, redis=redis.url)
        assert client.ingest(later).repeated == 3
    assert graphexp.explain(store, served.target_id, at=24) == [served]
    assert len(events(stack, "log restored")) == 1
    assert "Give --live" in refusal(store, tmp_path / "frozen")


@pytest.mark.parametrize("place", ["folder", "bucket"])
def test_a_second_log_is_refused_even_on_a_copy_of_the_first(place, tmp_path, request):
    store = tmp_path / "store" if place == "folder" else f"{request.getfixturevalue(place)}store"
    world, own, second = World(0), tmp_path / "own", tmp_path / "second"
    world.build(store, store=True)
    with live(store, tmp_path, data_dir=own) as (_, client):
        client.ingest(world.events(30))
        if place == "folder":
            shutil.copytree(own, second)
        assert "second log" in refusal(store, tmp_path / "logs", live=True, data_dir=second)
        archived(store, client.ingest(world.events(30)))
    with live(store, tmp_path, data_dir=second) as (_, client):
        assert present(client, [*world.reviews, *world.removed]) == world.reviews.keys()


def test_a_bucket_that_ignores_conditional_writes_is_refused_at_start(tmp_path, monkeypatch):
    monkeypatch.setenv("GRAPHEXP_SNAPSHOT_CACHE", str(tmp_path / "cache"))
    with s3_server(tmp_path, checks_signatures=False) as (_, port):
        only_these_keys(monkeypatch, port)
        store = f"{make_bucket('careless')}store"
        World(0).build(store)
        for header in ("If-Match", "If-None-Match"):
            with ignoring_conditions(port, header) as proxy_port:
                only_these_keys(monkeypatch, proxy_port)
                said = refusal(store, tmp_path / header, live=True, data_dir=tmp_path / "queue")
                assert "ignores conditional writes" in said and not Ledger(store).epochs()


def test_builds_and_a_rollback_keep_every_event_after_a_clean(store, tmp_path):
    table = labelled_reviews(900).select("review_id", "reviewer_id", "product_id", "rating", "time")
    first = graphexp.build_reviews(table[:300], out=store, store=True)
    table[300:].write_csv(tmp_path / "later.csv")
    removed, labelled = table["review_id"][[0, 400]].to_list(), table["review_id"][500]
    expected = set(table["review_id"]) - set(removed)

    def await_build(threshold):
        info = eventually(lambda: (info := client.get_snapshot()).threshold == threshold and info)
        assert present(client, table["review_id"]) == expected
        client.run_audit(size=1, out=tmp_path / "audit")
        rows = graphexp.open_audit(tmp_path / "audit").rows
        assert set(rows["review_id"]) == expected
        assert rows.filter(pl.col("label") == "spam")["review_id"].to_list() == [labelled]
        return info

    with live(store, tmp_path, service_flags=["--compact-events", 603]) as (stack, client):
        invoke(ingest, "--server", stack.address, "--reviews", tmp_path / "later.csv")
        client.ingest(
            [*(Removal(review_id=each) for each in removed), Label(review_id=labelled, spam=True)]
        )
        eventually(lambda: len(Ledger(store).epochs()) == 2 and Ledger(store).last_position() > 603)
        cleaned = invoke(clean, store, "--keep=0", "--hours=0", "--appeal-days=0")
        assert first.id in cleaned.stdout

        assert set(ids_of(graphexp.build_reviews(table[:300], out=store))) == expected
        exported = graphexp.build_reviews(table.drop("review_id"), out=store, product_epsilon=0.2)
        await_build(exported.threshold)

        tuned = graphexp.build_reviews(base=store, detector=detector(STEADY_FEATURES), out=store)
        expected.add("new")
        table = pl.concat([table, table[:1].with_columns(review_id=pl.lit("new"))])
        client.ingest(
            NewReview(review_id="new", reviewer_id="u", product_id="p", rating=5, time=1.6e9)
        )
        assert await_build(tuned.threshold).HasField("detector")
        client.ingest([Label(review_id=f"to-come-{n}", spam=True) for n in range(603)])
        eventually(lambda: client.get_snapshot().position > 1200)
        invoke(rollback, store)
        assert not await_build(exported.threshold).HasField("detector")
    assert not events(stack, level="error")


def test_ingesting_an_export_without_ids_doubles_no_review_and_revives_none(store, tmp_path):
    table = labelled_reviews(1000).select(
        "review_id", "reviewer_id", "product_id", "rating", "time", "label"
    )
    table = table.unique(["reviewer_id", "product_id"], maintain_order=True)[:900]
    graphexp.build_reviews(table[:300].drop("label"), out=store, store=True)
    for name, part in {"compacted": table[300:500], "in-log": table[500:700]}.items():
        part.drop("label").write_csv(tmp_path / f"{name}.csv")
    table.drop("review_id").write_csv(tmp_path / "export.csv")
    removed = table["review_id"][[0, 400, 600]].to_list()
    with live(store, tmp_path, service_flags=["--compact-events", 202]) as (stack, client):
        send = partial(invoke, ingest, "--server", stack.address, "--reviews")
        send(tmp_path / "compacted.csv")
        client.ingest([Removal(review_id=review_id) for review_id in removed[:2]])
        eventually(lambda: client.get_snapshot().position)
        stack.workers[0].wait_or_kill(0)  # The rest stay in the log.
        send(tmp_path / "in-log.csv")
        client.ingest(Removal(review_id=removed[2]))
        assert f"{200 + 898:,} accepted, 700 repeated" in send(tmp_path / "export.csv").stdout
        assert send(tmp_path / "export.csv").stdout.startswith("0 accepted")
        stack.workers[0].start()
        archived(store, client.ingest([]))
    graphexp.run_audit(store, size=1, out=tmp_path / "audit")
    rows, kept = (
        graphexp.open_audit(tmp_path / "audit").rows,
        table.filter(~pl.col("review_id").is_in(removed)),
    )
    columns = "reviewer_id", "product_id", "label"
    assert sorted(rows.select(columns).rows()) == sorted(kept.select(columns).rows())
    assert set(kept["review_id"][:697]) <= set(rows["review_id"])


def test_the_stores_placeholders_are_nobody_on_every_path(store, tmp_path):
    def by(reviewer_id, review_id):
        return NewReview(review_id=review_id, reviewer_id=reviewer_id, product_id="p0", prior=0.99)

    World(0).build(store, store=True, anonymous=["Kunde"], not_anonymous=["Guest"])
    earlier = by("Anonymous", "earlier")
    archive_events(store, [earlier])  # As a service took it that knew no placeholders.
    names = ["Anonymous", "kunde", "NULL", "Guest"]
    sent = [by(name, f"{name}{number}") for name in names for number in range(3)]
    rows = [f"file-{name},{name},p0,0.99" for name in names] + ["kunde0,kunde,p0,0.99"]
    (file := tmp_path / "more.csv").write_text("\n".join(["review_id,user,item,prior", *rows]))
    with live(store, tmp_path) as (stack, client):
        assert client.ingest(sent).accepted == 12
        assert client.ingest([earlier, *sent]).repeated == 13
        assert client.ingest(by("someone", "kunde0")).rejected
        words = "--server", stack.address, "--reviews", file
        assert "4 accepted, 1 repeated" in invoke(ingest, *words).stdout
        with pytest.raises(InputError, match="--not-anonymous"):
            invoke(ingest, *words, "--not-anonymous", "anonymous")
        client.run_audit(size=1, out=tmp_path / "audit")
    rows = graphexp.open_audit(tmp_path / "audit").rows
    degrees = dict(rows.select("review_id", "reviewer_degree").iter_rows())
    assert [degrees[f"{name}0"] for name in names] == [1, 1, 1, 4]
    assert [degrees[f"file-{name}"] for name in names] == [1, 1, 1, 4]
