"""What a sample is drawn from, and what its labels leave in the graph."""

import io
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import graphexp
from graphexp import Client, Label, NewReview, Removal, datasets
from graphexp.runtime.labelling.sample_store import SampleStore
from graphexp.v1 import audit_pb2 as pb
from tests.support.labelling import Person, labels_logged
from tests.support.servers import events, redis_call, running
from tests.support.tools import eventually
from tests.support.web import Web

STORED = 1500


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """The tests go on from each other. Only the snapshot's first 100 reviews have labels."""
    folder = tmp_path_factory.mktemp("labelling")
    reviews = datasets.synthetic(reviews=STORED, reviewers=900, products=9, seed=3).reviews
    known = pl.when(pl.int_range(pl.len()) < 100).then("label")
    graphexp.build_reviews(reviews.with_columns(label=known), out=folder / "store", store=True)
    settings = {"live": True, "worker_count": 1, "http_port": 0}
    flags = "--compact-events", 1000
    with running(folder / "store", folder, service_flags=flags, **settings) as stack:
        yield stack
        assert events(stack, level="error") == []


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address) as client:
        yield client


@pytest.fixture(scope="module")
def web(stack):
    return Web(stack.console_url)


def stored(stack, sample_id):
    return SampleStore(stack.snapshot).get(sample_id)


def draw(stack, web, source):
    return stored(stack, web.post("/labelling", source=source).headers["location"].split("/")[2])


def ingest(client, web, numbers):
    client.ingest(
        NewReview(review_id=f"n{n}", reviewer_id=f"a{n % 900}", product_id="p1", prior=n % 10 / 10)
        for n in numbers
    )
    position = client.live_status(wait=True).position
    eventually(lambda: f"up to position {position}." in web.get("/parts/changes").text)


def test_a_sample_of_the_snapshot_leaves_out_what_is_labelled(stack, client, web):
    assert "Ingest some first" in web.post("/labelling", source="arrivals").text
    client.ingest([Label(review_id="r200", spam=True), Removal(review_id="r201")])
    sample = draw(stack, web, "snapshot")
    assert sum(stratum.known for stratum in sample.strata) == 101
    assert sum(stratum.unlabelled for stratum in sample.strata) == STORED - 101
    assert not {"r0", "r200"} & {item.review_id for item in sample.items}
    assert redis_call(stack, "KEYS", "*sample*") == []


def test_deleting_a_sample_without_labels_frees_its_reviews(stack, web):
    (first,) = SampleStore(stack.snapshot).draws()
    assert web.post(f"/labelling/{first.id}/1", choice="skip").status == 303
    assert web.post(f"/labelling/{first.id}/delete").status == 303
    assert web.post(f"/labelling/{first.id}/1", choice="spam").status == 404
    assert web.post("/labelling/index/delete").status == 404
    assert draw(stack, web, "snapshot").id != first.id


def test_arrivals_are_drawn_across_a_compaction_and_never_twice(stack, client, web):
    ingest(client, web, range(1100))
    eventually(lambda: client.get_snapshot().position > 0, seconds=120)
    ingest(client, web, range(1100, 1200))
    first = draw(stack, web, "arrivals")
    numbers = [int(item.review_id[1:]) for item in first.items]
    assert min(numbers) < 1000 and max(numbers) > 1100
    assert [item.reviewer_id for item in first.items] == [f"a{n % 900}" for n in numbers]
    assert sum(stratum.unlabelled for stratum in first.strata) == 1200

    ingest(client, web, range(1200, 1210))
    with ThreadPoolExecutor(4) as pool:
        form = {"source": "arrivals", "seen": len(SampleStore(stack.snapshot).draws())}
        replies = list(pool.map(lambda _: web.post("/labelling", **form), range(4)))
    (address,) = {reply.headers["location"] for reply in replies}
    second = stored(stack, address.split("/")[2])
    assert {item.review_id for item in second.items} == {f"n{n}" for n in range(1200, 1210)}


def test_each_label_is_one_event_that_says_how_it_was_drawn(stack, client, web):
    sample_id = re.findall(r'href="/labelling/(\w+)"', web.get("/labelling").text)[1]

    def answer(number, choice=None):
        choice = choice or ("spam", "genuine", "genuine", "skip")[number % 4]
        return web.post(f"/labelling/{sample_id}/{number}", choice=choice, seen=40).status

    start = client.live_status().position
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(answer, range(1, 41))) == {303}
    assert (answer(1, "spam"), answer(2, "skip")) == (303, 303)  # A label changes, but stays.
    assert (answer(0), answer(1001), answer(5, "maybe")) == (404, 404, 400)
    sample = stored(stack, sample_id)
    assert (len(sample.labels), sum(sample.labels.values())) == (30, 11)

    logged = labels_logged(stack, after=start)
    assert len(logged) == 31
    last = {label.review_id: label for label in logged}
    for place, is_spam in sample.labels.items():
        item = sample.items[place]
        label = last[item.review_id]
        assert (label.spam, label.sampled, label.source) == (is_spam, True, f"sample {sample_id}")
        assert label.draw == pb.Draw(
            after=sample.after,
            through=sample.through,
            known_through=sample.through,
            reviews=1200,
            stratum=item.stratum,
            stratum_reviews=sample.strata[item.stratum].unlabelled,
        )


def test_without_signing_in_two_browsers_are_two_people(web):
    sample_id = re.findall(r'href="/labelling/(\w+)"', web.get("/labelling").text)[1]
    people = [Person(web, sample_id) for _ in range(2)]
    assert len({person.next_number() for person in people * 2}) == 2


def test_a_weighted_label_blocks_no_draw(stack, client, web):
    ingest(client, web, range(1210, 1220))
    client.ingest(Label(review_id="n1219", spam=False, weight=10))
    ingest(client, web, [])
    drawn = {item.review_id for item in draw(stack, web, "arrivals").items}
    assert drawn == {f"n{n}" for n in range(1210, 1219)}


def test_each_source_has_its_own_repeats_before_and_after_a_compaction(client):
    labels = [
        Label(review_id="n5", spam=True, source="reports"),
        Label(review_id="n5", spam=False, source="moderators"),
        Label(review_id="n5", spam=True, source="moderators", sampled=True),
        Label(review_id="n6", spam=True, source="reports", withdrawn=True),
    ]
    receipt = client.ingest([*labels, *labels, Label(review_id="n5", spam=True, source="é" * 33)])
    assert (receipt.accepted, receipt.repeated) == (4, 4) and "64" in receipt.rejected[0].reason
    client.ingest(Label(review_id=f"never{n}", spam=True) for n in range(1000))
    eventually(lambda: client.get_snapshot().position >= receipt.position, seconds=120)
    assert client.ingest(labels).repeated == 4


def test_a_queued_audit_counts_a_removed_review_in_its_list_of_ids(client):
    client.ingest([Label(review_id="r5", spam=True), Removal(review_id="r5")])
    report = client.run_audit(ids=["r4", "r5", "r6"], by=["product_id"])
    assert (report.targets, report.removed, report.overall.targets) == (2, 1, 3)
    assert sum(group.targets for group in report.by_column[0].groups) == 3
    assert client.run_audit(ids=["r5"]).overall.spam == 1


def test_a_sample_is_downloaded_safely_and_once_deleted_still_holds_its_reviews(stack, client, web):
    ids = {"reviewer_id": "@é", "product_id": "p1"}
    client.ingest(NewReview(review_id=f"={n}+1", **ids, prior=0.01) for n in range(4))
    ingest(client, web, [])
    sample = draw(stack, web, "arrivals")
    address = f"/labelling/{sample.id}"
    for number, choice in ((1, "spam"), (2, "skip")):
        web.post(f"{address}/{number}", choice=choice)

    download = web.get(f"{address}.csv")
    assert "attachment" in download.headers["content-disposition"]
    assert download.body.startswith("\ufeff".encode())
    rows = pl.read_csv(io.BytesIO(download.body))
    assert rows["review_id"].to_list() == [f"'{item.review_id}" for item in sample.items]
    assert rows["answer"].to_list() == ["spam", "skip", None, None]
    assert rows["flagged"].to_list() == [False, None, None, None]
    assert rows["label_weight"][0] == sample.strata[sample.items[0].stratum].unlabelled
    result = web.get(f"{address}.json").json
    assert (result["labels"], result["skipped"]) == (1, 1)
    for number in (2, 3, 4):
        web.post(f"{address}/{number}", choice="genuine")
    assert web.get(f"{address}.json").json["miss_rate"]["value"] == 1

    assert web.post(f"{address}/delete").status == 303
    assert sample.id not in web.get("/labelling").text and web.get(address).status == 404
    assert not (stack.snapshot / f"samples/{sample.id}.json").exists()
    assert "Ingest some first" in web.post("/labelling", source="arrivals").text


def test_samples_outlast_the_window_and_redis(stack, web, tmp_path):
    addresses = re.findall(r'href="(/labelling/\w+)"', web.get("/labelling").text)
    before = [web.get(f"{address}.json").json for address in addresses]
    assert max(result["labels"] for result in before) == 30
    copy = shutil.copytree(
        stack.snapshot, tmp_path / "store", ignore=shutil.ignore_patterns("queue", ".*")
    )
    flags = "--window-seconds", 1
    with running(
        copy, tmp_path, live=True, worker_count=1, http_port=0, service_flags=flags
    ) as new:
        again = Web(new.console_url)
        assert re.findall(r'href="(/labelling/\w+)"', again.get("/labelling").text) == addresses
        assert [again.get(f"{address}.json").json for address in addresses] == before
        assert again.post(f"{addresses[0]}/1", choice="spam").status == 303
