"""People who share one token label at two replicas, on a Redis with the documented rules."""

import io
import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import polars as pl
import pytest
from playwright.sync_api import expect

from graphexp import Client, Label, NewReview
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.labelling.answers import Analyst, Answer
from graphexp.runtime.labelling.sample_store import SampleStore
from tests.outputs.views import texts
from tests.support.acl import documented_rules
from tests.support.labelling import Person, hidden_fields, labels_logged
from tests.support.live import store_from
from tests.support.replicas import start_another
from tests.support.servers import events, redis_call, running
from tests.support.tools import eventually
from tests.support.topologies import OneServer
from tests.support.web import Web

TOKEN, READER = "analyst-token-0123456789", "reader-token-0123456789"
REVIEW_NUMBERS = itertools.count()


@pytest.fixture(scope="module")
def stack(reviews, tmp_path_factory):
    folder = tmp_path_factory.mktemp("together")
    (folder / "tokens").write_text(f"team: explain,audit,ingest {TOKEN}\nreader: audit {READER}")
    with OneServer(folder, "valkey", rules=documented_rules()) as redis:
        settings = {"redis": redis.url, "service_flags": ["--tokens", folder / "tokens"]}
        store = store_from(reviews, folder)
        with running(store, folder, live=True, worker_count=1, http_port=0, **settings) as stack:
            yield stack
            assert events(stack, level="error") == []


@pytest.fixture(scope="module")
def replicas(stack):
    second = start_another(stack.service, "--port", 0)
    try:
        urls = stack.console_url, second.read_announcement().removeprefix("console ")
        yield [Web(url, TOKEN) for url in urls]
    finally:
        second.wait_or_kill(0)


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address, token=TOKEN) as client:
        yield client


@pytest.fixture(scope="module")
def store(stack):
    return SampleStore(stack.snapshot)


@pytest.fixture
def settle(client, replicas):
    """Waits until both replicas know every event, and returns the position."""

    def wait():
        position = client.live_status(wait=True).position
        shown = f"up to position {position}."
        eventually(lambda: all(shown in web.get("/parts/changes").text for web in replicas))
        return position

    return wait


@pytest.fixture
def arrive(client, settle):
    def ingest(count):
        """Every other review is flagged."""
        client.ingest(
            NewReview(
                review_id=f"n{n}",
                reviewer_id=f"new{n}",
                product_id=f"q{n}",
                prior=(0.01, 0.99)[n % 2],
            )
            for n in itertools.islice(REVIEW_NUMBERS, count)
        )
        settle()

    return ingest


@pytest.fixture
def sample(arrive, replicas, store):
    arrive(24)
    return store.get(replicas[0].post("/labelling").headers["location"].split("/")[2])


@pytest.fixture
def people(replicas, sample):
    return [Person(web, sample.id) for web in replicas]


def numbers_of(sample, *, flagged):
    places = enumerate(sample.items, start=1)
    return [number for number, item in places if sample.strata[item.stratum].flagged == flagged]


def said(stack, after):
    """Each label since a position, with None for a withdrawal."""
    labels = labels_logged(stack, after=after)
    return [(label.review_id, None if label.withdrawn else label.spam) for label in labels]


def states(person):
    return [answer["state"] for answer in person.result()["answers"]]


def test_no_two_people_get_the_same_review(replicas, sample):
    def label_all(person):
        numbers = []
        while number := person.next_number():
            assert person.next_number() == number
            person.answer(number, "genuine")
            numbers.append(number)
        return numbers

    team = [Person(web, sample.id) for web in replicas * 3]
    with ThreadPoolExecutor(len(team)) as pool:
        shares = list(pool.map(label_all, team))
    assert sorted(itertools.chain(*shares)) == list(range(1, 25))
    given_by = [answer["answered_by"] for answer in team[0].result()["answers"]]
    for person, numbers in zip(team, shares, strict=True):
        assert given_by.count(f"team ({person.tag})") == len(numbers)


def test_a_review_that_a_colleague_has_is_not_offered_even_by_its_address(people):
    ana, bo = people
    assert all('value="spam"' in ana.open(number) for number in range(1, 25))
    assert 'value="spam"' not in bo.open(1)
    location = bo.web.get(f"{bo.address}/next").headers["location"]
    assert "Colleagues have the rest" in bo.web.get(location).text


def test_a_late_answer_is_kept_and_counts_only_once_it_has_seen_the_first(
    stack, sample, people, settle
):
    (ana, bo), start, review_id = people, settle(), sample.items[0].review_id
    ana.open(1)
    redis_call(stack, "DEL", Keys().review_leases(sample.id))  # As when the lease runs out.
    assert "disputed" not in bo.answer(1, "spam")
    for _click in range(2):
        told = ana.answer(1, "genuine")
        assert f"team ({bo.tag})</bdi> says spam" in told and "counts as spam" in told
    assert states(ana) == ["counts", "overruled"] and ana.result()["disputed"] == 1
    assert said(stack, start) == [(review_id, True)]

    ana.open(1)
    assert "counts as genuine" in ana.answer(1, "genuine")
    assert states(ana) == ["overruled", "changed", "counts"]
    assert said(stack, start) == [(review_id, True), (review_id, False)]


def test_withdrawing_falls_back_on_the_other_answer_and_then_on_the_queue(
    stack, sample, people, settle
):
    (ana, bo), start, review_id = people, settle(), sample.items[0].review_id
    ana.answer(1, "spam")
    bo.answer(1, "genuine")
    assert [bo.withdraw(number) for number in (2, 2, 1)] == [303] * 3
    assert [bo.withdraw(number) for number in (0, 3, "x")] == [404, 404, 400]
    assert said(stack, start) == [(review_id, each) for each in (True, False, True, None)]
    result = ana.result()
    assert result["labels"] == 0 and ana.next_number() == 1
    assert {each["withdrawn_by"] for each in result["answers"]} == {f"team ({bo.tag})"}
    assert "Its answers" not in ana.open(1)
    assert set(pl.read_csv(ana.web.get(f"{ana.address}.csv").body)["flagged"]) == {None}


def test_a_skip_never_displaces_a_label_and_is_not_told_its_verdict(stack, sample, people, settle):
    (ana, bo), start = people, settle()
    for number in range(1, 9):
        ana.open(number), bo.open(number)
    bo.answer(1, "skip"), ana.answer(1, "spam")
    ana.answer(2, "spam"), ana.answer(2, "skip")
    with ThreadPoolExecutor(2) as pool:
        for number in range(2, 9):
            labelling = pool.submit(ana.answer, number, "spam")
            told = bo.answer(number, "skip")
            assert "You skipped" in told and "flagged" not in told
            assert "You labelled" in labelling.result()
    result = ana.result()
    assert (result["labels"], result["skipped"], result["disputed"]) == (8, 0, 0)
    assert said(stack, start) == [(item.review_id, True) for item in sample.items[:8]]


def test_a_moderators_correction_outlasts_other_answers_until_someone_overrules_it(
    client, sample, people, settle
):
    ana, bo = people
    (corrected, missed, *genuine), caught = (
        numbers_of(sample, flagged=each) for each in (False, True)
    )
    review_id = sample.items[corrected - 1].review_id

    def miss_rates():
        settle()
        audit = client.run_audit(ids=[item.review_id for item in sample.items])
        return bo.result()["miss_rate"]["value"], audit.overall.rate

    ana.answer(corrected, "spam")
    client.ingest(Label(review_id=review_id, spam=False, source="moderators"))
    for number in (missed, *caught, *genuine):
        ana.web.post(f"{ana.address}/{number}", choice="genuine" if number in genuine else "spam")
    ana.answer(corrected, "spam")  # From the page as it was before the correction.
    assert miss_rates() == pytest.approx((1 / 13, 1 / 13))
    assert states(bo) == ["overruled", *["counts"] * 23]
    rows = pl.read_csv(io.BytesIO(bo.web.get(f"{bo.address}.csv").body))
    assert rows.filter("disputed").select("review_id", "answer", "label").rows() == [
        (review_id, "spam", "genuine")
    ]
    disputes = bo.web.get(f"{bo.address}?show=disputed").text
    assert "another source says genuine" in disputes and disputes.count(">Withdraw<") == 1

    ana.open(corrected)
    ana.answer(corrected, "spam")
    assert miss_rates() == pytest.approx((2 / 14, 2 / 14))
    assert bo.result()["disputed"] == 1


def test_another_sources_label_is_hidden_until_the_answer(client, sample, people, settle):
    client.ingest(Label(review_id=sample.items[0].review_id, spam=True, source="reports"))
    settle()
    page = people[0].open(1)
    assert "says spam" not in page and "Its label" not in page
    told = people[0].answer(1, "genuine")
    assert "another source says spam" in told and "counts as genuine" in told


def test_a_second_click_on_draw_leads_to_the_same_sample(arrive, replicas, store):
    arrive(2)
    form, before = hidden_fields(replicas[0].get("/labelling").text), len(store.draws())
    first = replicas[0].post("/labelling", source="arrivals", **form)
    second = replicas[1].post("/labelling", source="arrivals", **form)
    arrive(2)
    third = replicas[0].post("/labelling", source="arrivals", **form)
    assert first.headers["location"] == second.headers["location"] == third.headers["location"]
    assert len(store.draws()) == before + 1
    replicas[0].post("/labelling", source="arrivals")


def test_what_a_crashed_service_stored_but_never_sent_reaches_the_graph(
    stack, store, sample, people, settle
):
    people[0].answer(1, "spam")
    start, crashed = settle(), Analyst("team", "0" * 16)
    unsent = Answer(1, "genuine", time.time(), crashed)
    store.edit(
        sample.id, lambda kept: kept.with_withdrawal(0, crashed, 1).with_answer(unsent, seen=1)
    )
    eventually(lambda: len(said(stack, start)) == 2)

    store.edit(sample.id, lambda kept: kept.with_answer(unsent._replace(place=2), seen=2))
    assert people[0].web.post(f"{people[0].address}/delete").status == 303
    review_ids = [item.review_id for item in sample.items[:3]]
    assert said(stack, start) == list(zip(review_ids, (None, False, False), strict=True))


def test_a_sample_that_sent_weights_sends_its_labels_anew_and_undoes_no_correction(
    stack, client, sample, people, settle
):
    path = stack.snapshot / f"samples/{sample.id}.json"
    stored = json.loads(path.read_text())
    del stored["known_through"], stored["sent_weights"]
    answers = [{"place": place, "choice": "spam", "given_at": 1.0 + place} for place in (0, 1)]
    path.write_text(json.dumps(stored | {"version": 2, "answers": answers}))
    kept, corrected, new = (item.review_id for item in sample.items[:3])
    client.ingest(Label(review_id=each, spam=True, weight=12) for each in (kept, corrected))
    client.ingest(Label(review_id=corrected, spam=False))
    start = settle()
    assert states(people[0]) == ["counts", "overruled"]

    people[0].answer(3, "genuine")
    settle()
    logged = labels_logged(stack, after=start)
    of_sample = {each.review_id: each.spam for each in logged if each.source}
    assert of_sample == {kept: True, corrected: False, new: False}
    assert {each.review_id for each in logged if each.withdrawn} == {kept, corrected}
    assert states(people[0]) == ["counts", "overruled", "counts", "counts"]


def test_a_reader_sees_the_answers_but_no_way_to_change_them(people):
    ana = people[0]
    ana.answer(1, "spam")
    reader = replace(ana.web, token=READER)
    page = reader.get(ana.address).text
    assert f"team ({ana.tag})" in page and "Withdraw" not in page
    assert reader.post(f"{ana.address}/withdraw", answer=1).status == 403
    assert reader.get(f"{ana.address}?show=others").status == 400


def test_two_people_label_at_once_in_their_browsers(
    browser, page, assert_fits, stack, replicas, store, arrive
):
    def press(tab, key):
        with tab.expect_navigation():
            tab.keyboard.press(key)

    def shown(tab):
        return texts(tab, "#item dd:first-of-type")[0]

    arrive(8)
    draws = len(store.draws())
    with browser.new_context(base_url=replicas[1].url) as elsewhere:
        tabs = ana, bo = page, elsewhere.new_page()
        for tab in tabs:
            tab.context.request.post("/sign-in", form={"token": TOKEN})
            tab.goto("/labelling")
        for tab in tabs:
            tab.get_by_role("button", name="Draw from the new reviews").dblclick()
            expect(tab.locator("#item")).to_be_visible(timeout=60_000)
            tab.wait_for_load_state()
        (draw,) = store.draws()[draws:]

        asked = []
        for _turn in range(3):
            asked += [shown(ana), shown(bo)]
            press(ana, "s"), press(bo, "g")
        assert len(set(asked)) == 6

        ana.goto(f"/labelling/{draw.id}")
        with ana.expect_navigation():
            ana.get_by_role("link", name=asked[-1], exact=True).click()
        assert texts(ana, "#answers tbody td:nth-child(2)") == ["genuine"]
        press(ana, "s")
        assert "disputed" in texts(ana, "#last")[0]
        press(ana, "b")
        assert_fits()

        bo.goto(f"/labelling/{draw.id}")
        with bo.expect_navigation():
            bo.get_by_role("link", name="1 disputed review").click()
        ana.goto(f"/labelling/{draw.id}")
        assert_fits()
        assert texts(bo, "#answers tbody td:nth-child(2)") == ["spam", "genuine"]
        own = bo.locator("#answers tr", has_text=", you")
        expect(own).to_contain_text("overruled")
        own.get_by_role("button", name="Withdraw").click()
        expect(bo.locator("#answers .empty")).to_be_visible(timeout=60_000)
    assert store.get(draw.id).disputed == set()
