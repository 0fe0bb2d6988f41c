"""Deciding in the console and through the API: rights, authors, previews, repeats and undo."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial

import polars as pl
import pytest

import graphexp
from graphexp import Client, Decision, Label, NewReview, Removal, datasets
from graphexp.cli.ingest import ingest
from graphexp.engine.decisions.actions import MOST_TARGETS
from graphexp.errors import PermissionDeniedError
from graphexp.kafka.relay import Relay
from graphexp.kafka.settings import kafka_settings
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp_service.http_adapter.console.urls import node_url
from tests.outputs.views import HOSTILE, SPELLED_OUT, collisions, texts
from tests.support.broker import mock_cluster
from tests.support.commands import invoke
from tests.support.crawling import Page
from tests.support.messages import mentions
from tests.support.servers import console_with_tokens, redis_call, running, stopped, token_of
from tests.support.tools import eventually
from tests.support.web import Web

RIGHTS = {
    "ana": "explain,decide",
    "bo": "explain,decide",
    "reader": "explain",
    "source": "ingest",
    "backoffice": "decide",
    "all": "explain,ingest,decide",
}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deciding")
    reviews = datasets.synthetic(reviews=1500, reviewers=900, products=12).reviews
    table = datasets.with_planted_ring(reviews, accounts=5, devices=1)
    graphexp.build_reviews(table, links={"device": "device"}, out=folder / "store", store=True)
    with console_with_tokens(folder, RIGHTS) as stack:
        yield stack


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address, token=token_of("all")) as client:
        yield client


class Moderator:
    """One browser, without its screen."""

    def __init__(self, stack, name, browser="0123456789abcdef"):
        cookie = f"graphexp_browser={browser}"
        self.web = Web(stack.console_url, token_of(name)).with_headers(cookie=cookie)

    def read(self, reply):
        if reply.status == 303:
            return self.open(reply.headers["location"])
        page = Page("/", reply.body.decode())
        page.status = reply.status
        return page

    def open(self, address):
        return self.read(self.web.get(address))

    def preview(self, verdict, *targets, **fields):
        return self.read(self.web.post("/decide", verdict=verdict, target=targets, **fields))

    def confirm(self, preview, **changed):
        (form,) = [each for each in preview.offers if each[:2] == ("POST", "/decisions")]
        return self.read(self.web.post("/decisions", **dict(form.fields) | changed))

    def decide(self, verdict, *targets, **fields):
        return self.confirm(self.preview(verdict, *targets, **fields))

    def preview_undo(self, page):
        return self.open(undo_links(page)[0])


def undo_links(page):
    return [each.address for each in page.offers if each.address.startswith("/decisions/undo")]


@pytest.fixture
def ana(stack):
    return Moderator(stack, "ana")


@pytest.fixture
def bo(stack):
    return Moderator(stack, "bo", "fedcba9876543210")


@pytest.fixture
def new_reviews(client, request):
    """Ingests so many, each by an account of its own and not flagged. Returns their ids."""

    def add(count, prior=0.01):
        ids = [f"{request.node.name[-20:]}-{number}" for number in range(count)]
        client.ingest(
            NewReview(review_id=each, reviewer_id=f"by-{each}", product_id="p1", prior=prior)
            for each in ids
        )
        return ids

    return add


def position(client):
    return client.live_status(wait=True).position


def standing(client, review_id):
    """The decision on a review, or None."""
    position(client)
    found = (each for each in client.explain(review_id).standings if each.kind == "review")
    return next((each.decision for each in found if each.id == review_id), None)


def targets(ids):
    return [f"review:{each}" for each in ids]


def test_decisions_and_other_events_each_need_their_own_right(stack, client, new_reviews, tmp_path):
    (review,) = new_reviews(1)
    decision, label = Decision(target_id=review), Label(review_id=review, spam=True)
    before = position(client)
    (tmp_path / "decisions.csv").write_text(f"review_id,spam\n{review},true\n")
    words = "--server", stack.address, "--decisions", tmp_path / "decisions.csv", "--token"
    for name, lacking in (("source", "decide right"), ("backoffice", "ingest right")):
        with Client(stack.address, token=token_of(name)) as caller:
            for events in ([label, decision], [label, decision] * 600):  # One call, and a stream.
                with pytest.raises(PermissionDeniedError, match=lacking):
                    caller.ingest(events)
        both = [{"decision": {"targetId": review}}, {"removal": {"reviewId": review}}]
        refused = Web(stack.console_url, token_of(name)).call("Ingest", {"events": both})
        assert refused.status == 403 and lacking in refused.json["message"]
    with pytest.raises(PermissionDeniedError, match="decide right"):
        invoke(ingest, *words, token_of("source"))
    assert position(client) == before
    assert "1 accepted" in invoke(ingest, *words, token_of("backoffice")).stdout
    with Client(stack.address, token=token_of("source")) as source:
        assert source.ingest(label).accepted == 1


def test_a_reader_of_kafka_without_the_right_stops_and_sets_nothing_aside(stack, tmp_path):
    (tmp_path / "settings").write_text("group.protocol=consumer\nfetch.wait.max.ms=50")
    with mock_cluster() as cluster:
        cluster.produce("bad", b"This makes the topic for bad messages.")
        cluster.produce("events", b'{"type": "decision", "target_id": "later", "spam": true}')
        settings = kafka_settings(
            cluster.address, "events", dead_letter_topic="bad", config_file=tmp_path / "settings"
        )

        def relay(name):
            with Client(stack.address, token=token_of(name)) as caller:
                reader = Relay(caller, settings, print, lambda: False)
                reader.run(until_end=True)
                return reader.totals

        with pytest.raises(PermissionDeniedError, match="decide right"):
            relay("source")
        assert relay("backoffice").accepted == 1


def test_the_api_records_its_caller_and_a_repeat_by_another_is_still_one(
    stack, client, new_reviews
):
    expected = {
        "ana (0123)": "ana (0123) via backoffice",
        "ana via ana": "ana via ana via backoffice",
        "": "someone via backoffice",
        "backoffice": "backoffice",
    }
    ids = new_reviews(len(expected))
    pairs = list(zip(ids, expected, strict=True))
    dated = [Decision(target_id=name, by=by, time="2026-01-01") for name, by in pairs]
    undated = [Decision(target_id=name, by=by, spam=False) for name, by in pairs]
    with Client(stack.address, token=token_of("backoffice")) as backoffice:
        assert backoffice.ingest(dated + undated).accepted == 8
        assert backoffice.ingest(dated + undated).repeated == 8
    assert client.ingest(dated + undated).repeated == 8
    assert [standing(client, name).by for name in ids] == list(expected.values())


def test_only_the_right_to_decide_gets_forms_and_previews(stack, ana, new_reviews):
    (review,) = new_reviews(1)
    preview = ana.preview("spam", f"review:{review}", by="someone else", reason="paid")
    done = ana.confirm(preview, by="someone else")
    assert "by ana (0123)" in done.text and "someone else" not in done.text
    reader = Moderator(stack, "reader")
    for address in ("/decisions", f"/review?id={review}"):
        page = reader.open(address)
        assert mentions(page.text, "ana (0123)", "paid") and undo_links(ana.open(address))
        assert not undo_links(page) and "/decide" not in [each.address for each in page.offers]
    refused = (
        reader.preview("spam", "review:r1"),
        reader.confirm(preview),
        reader.preview_undo(done),
    )
    assert [page.status for page in refused] == [403] * 3


def test_a_form_that_is_sent_again_decides_once_even_after_its_undo(ana, client, new_reviews):
    ids = new_reviews(3)
    before, preview = position(client), ana.preview("spam", *targets(ids))
    assert position(client) == before and "3 reviews would become flagged" in preview.text
    with ThreadPoolExecutor(3) as pool:
        pages = list(pool.map(ana.confirm, [preview] * 3))
    assert all("3 reviews became flagged" in page.text for page in pages)
    assert "nothing to decide" in ana.preview("spam", *targets(ids)).text
    undo = ana.preview_undo(pages[0])
    assert all("3 reviews stopped being flagged" in ana.confirm(undo).text for _ in range(2))
    assert "undone" in ana.confirm(preview).text
    assert position(client) == before + 6 and standing(client, ids[0]) is None


@pytest.mark.parametrize("theirs", ["review:{}", "reviewer:by-{}"])
def test_a_colleagues_decision_since_the_preview_is_shown_first(
    ana, bo, client, new_reviews, theirs
):
    ids = new_reviews(2)
    preview = ana.preview("spam", *targets(ids))
    bo.decide("genuine", theirs.format(ids[0]), reason="a regular")
    again = ana.confirm(preview)
    assert again.status == 409 and mentions(again.text, "a regular", "bo (fedc)")
    assert standing(client, ids[1]) is None
    assert ana.confirm(again).status == 200 and standing(client, ids[0]).spam


def test_of_colleagues_who_confirm_at_once_only_one_decides(stack, client, new_reviews):
    (review,) = new_reviews(1)
    people = [Moderator(stack, "ana", f"{number}" * 16) for number in range(6)]
    previews = [each.preview("spam", f"review:{review}", reason=str(id(each))) for each in people]
    before = position(client)
    # The worker then tells all of them in one go that nothing has been decided.
    count_jobs = partial(redis_call, stack, "XLEN", Keys().explain_queue)
    eventually(lambda: count_jobs() == 0)
    with ThreadPoolExecutor(7) as pool, stopped(stack.workers[0]):
        pool.submit(client.explain, review)  # Its waiting read gets this one alone.
        eventually(lambda: count_jobs() == 1)
        pages = pool.map(Moderator.confirm, people, previews)
        eventually(lambda: count_jobs() == 7)
    assert sorted(page.status for page in pages) == [200] + [409] * 5
    assert position(client) == before + 1


def test_an_old_preview_decides_nothing(ana, client, new_reviews):
    (review,) = new_reviews(1)
    preview = ana.preview("spam", f"review:{review}")
    for seconds in (-3600, 3600):
        assert ana.confirm(preview, previewed=time.time() + seconds).status == 409
    assert standing(client, review) is None


def test_undo_restores_what_stood_and_spares_what_was_decided_since(ana, bo, client, new_reviews):
    cleared, fresh, expired, contested = ids = new_reviews(4)
    earlier = Decision(target_id=cleared, spam=False, reason="known", expires="2100-01-01")
    client.ingest([earlier, Decision(target_id=expired, time="2020-01-01", expires="2020-02-01")])
    stood, done = standing(client, cleared), ana.decide("spam", *targets(ids), reason="bought")
    overruling = bo.decide("spam", f"review:{contested}", reason="me too")
    preview = ana.preview_undo(done)
    assert mentions(preview.text, "3 reviews would stop", "Leaves alone 1 review", "bo (fedc)")
    assert mentions(ana.confirm(preview).text, "3 reviews stopped", "1 target was left alone")
    restored = standing(client, cleared)
    assert (restored.spam, restored.reason, restored.expires) == (False, "known", stood.expires)
    assert restored.by == "ana (0123) in an undo"
    assert standing(client, fresh) is None and standing(client, expired) is None
    assert mentions(ana.open(f"/review?id={expired}").text, "1 February 2020", "expired", "undone")
    assert standing(client, contested).by == "bo (fedc)"

    bo.confirm(bo.preview_undo(overruling))
    assert standing(client, contested).reason == "bought"
    ana.confirm(ana.preview_undo(ana.open(f"/review?id={contested}")))
    assert standing(client, contested) is None


def test_more_targets_than_one_ingest_or_a_small_form_takes(ana, client, new_reviews):
    ids = new_reviews(2100)
    done = ana.decide("spam", *targets(ids), "review:unknown")
    assert mentions(done.text, "2,100 reviews became flagged", "first 1,000 of 2,100")
    assert standing(client, ids[-1]).spam


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"target": []}, "tick at least one"),
        ({"target": [f"review:{n}" for n in range(MOST_TARGETS + 1)]}, "5,000"),
        ({"target": [f"review:{n:é>200}" for n in range(700)]}, "too long for one form"),
        ({"target": "r1"}, "KIND:ID"),
        ({"target": "product:p1"}, "review, reviewer, device"),
        ({"verdict": "maybe"}, "spam, genuine, withdraw"),
        ({"expires": "2020-01-01"}, "after today"),
        ({"expires": "soon"}, "YYYY-MM-DD"),
        ({"reason": "x" * 3000}, "2,048 bytes"),
    ],
)
def test_a_wrong_form_is_refused_with_its_remedy(ana, fields, said):
    page = ana.read(ana.web.post("/decide", **{"verdict": "spam", "target": "review:r1"} | fields))
    assert page.status == 400 and said in page.text


def test_the_way_back_cannot_lead_to_another_site(ana):
    reply = ana.web.post("/decide", verdict="spam", target="review:r1", back="//elsewhere.test")
    assert reply.status == 200 and "elsewhere" not in reply.text


def test_history_and_undo_outlast_a_compaction_and_a_frozen_service_shows_the_history(tmp_path):
    reviews = datasets.synthetic(reviews=300, reviewers=200, products=5).reviews
    decisions = {"review_id": ["r1", "r4"], "spam": [False, True], "reason": ["from a table", ""]}
    decisions = pl.DataFrame(decisions | {"by": ["maria"] * 2, "time": [None, "2026-01-01"]})
    store = tmp_path / "store"
    graphexp.build_reviews(reviews, decisions=decisions, out=store, store=True)
    settings = {"worker_count": 1, "http_port": 0}
    flags = "--compact-events", 4
    with (
        running(store, tmp_path, live=True, service_flags=flags, **settings) as stack,
        Client(stack.address) as client,
    ):
        analyst, first = Moderator(stack, "nobody"), client.get_snapshot().snapshot_id
        analyst.decide("spam", "review:r1", "review:r2", "review:r3", reason="bought")
        client.ingest(Removal(review_id="r3"))
        eventually(lambda: client.explain("r1").snapshot_id != first)
        listed = analyst.open("/decisions")
        assert mentions(listed.text, "3 reviews decided as spam", "analyst (0123)", "maria")
        undone = analyst.confirm(analyst.preview_undo(listed))
        assert "Undo of what was decided on 3 reviews" in undone.text
        assert "r3" not in undone.text and standing(client, "r1").reason == "from a table"
    graphexp.build_reviews(base=store, out=store)  # A frozen service needs every event folded in.
    with running(store, tmp_path, **settings) as stack:
        analyst = Moderator(stack, "nobody")
        page, listed = analyst.open("/review?id=r1"), analyst.open("/decisions")
        assert mentions(page.text, "bought", "Undated, by maria", "from a table")
        assert "3 reviews decided as spam" in listed.text
        for each in (page, listed, analyst.open("/flags")):
            assert each.status == 200 and not undo_links(each)
            assert {offer.method for offer in each.offers} == {"GET"}
        assert analyst.preview("spam", "review:r1").status == 400


def test_an_undo_says_that_it_puts_no_removed_review_back(ana, client, new_reviews):
    (review_id,) = new_reviews(1)
    decided = ana.decide("spam", f"review:{review_id}")
    client.ingest([Removal(review_id=review_id)])
    assert "1 review would stay out of the graph" in ana.preview_undo(decided).text


def test_flags_are_those_without_a_decision_worst_first(ana, client, new_reviews):
    decided, banned, removed, withdrawn, waiting = new_reviews(5, prior=1)
    client.ingest(
        [
            Decision(target_id=decided),
            Decision(target_id=f"by-{banned}", kind="reviewer"),
            Removal(review_id=removed),
            Decision(target_id=withdrawn),
            Decision(target_id=withdrawn, spam=None),
        ]
    )
    position(client)
    rows = pl.read_csv(ana.web.get("/flags?download=csv").body, infer_schema=False)
    ids = rows["review_id"].to_list()
    stored = [f"r{number}" for number in range(1500)]
    flagged = {
        each.target_id: each for each in client.explain_stream(stored) if each.verdict.flagged
    }
    assert set(ids) == {*flagged, withdrawn, waiting}
    beliefs = [flagged[each].belief[1] for each in ids if each in flagged]
    assert beliefs == sorted(beliefs, reverse=True)
    page = ana.open("/flags?page=2")
    assert (
        mentions(page.text, f"{len(ids)} flags", *ids[50:100]) and ids[49] not in page.text.split()
    )


def press_on(page, name):
    """Tab to the button or the link with this text, and press it."""
    for _ in range(60):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == name:
            with page.expect_event("load"):
                page.keyboard.press("Enter")
            return
    raise AssertionError(f"Tab does not reach {name}")


@pytest.fixture
def phone(page):
    """The page, signed in as ana and 400 px wide."""
    page.request.post("/sign-in", form={"token": token_of("ana")})
    page.set_viewport_size({"width": 400, "height": 900})
    return page


def test_a_ban_its_changed_verdicts_and_its_undo_by_keyboard_on_a_phone(phone, client):
    def flagged_in_ring():
        ids = [f"ring{account}-{number}" for account in range(5) for number in range(3)]
        position(client)
        return {each.target_id for each in client.explain_stream(ids) if each.verdict.flagged}

    def listed():
        assert collisions(phone) == []
        return {each for each in texts(phone, "#effects td:first-child") if "phone" not in each}

    before, start = flagged_in_ring(), position(client)
    phone.goto("/reviewer?id=ring0")
    phone.keyboard.press("d")
    phone.keyboard.type("sells reviews\n")  # Enter chooses no verdict.
    press_on(phone, "Spam…")
    assert mentions(phone.inner_text("header.lead"), "account ring0", "1 link", "sells reviews")
    previewed = listed()
    assert position(client) == start and "ring4-0" in previewed
    press_on(phone, "Decide as spam")
    assert listed() == previewed == flagged_in_ring() - before
    phone.reload()
    assert listed() == previewed
    phone.go_back()
    assert mentions(phone.inner_text("#decisions"), "spam", "stands", "ana (", "sells reviews")
    assert position(client) == start + 1 and collisions(phone) == []
    press_on(phone, "Undo…")
    assert listed() == previewed
    press_on(phone, "Undo")
    assert listed() == previewed and flagged_in_ring() == before
    press_on(phone, "Go back")
    assert mentions(phone.inner_text("#decisions"), "withdrawn", "in an undo", "spam", "undone")


def test_ticked_flags_with_hostile_ids_and_reasons_are_decided_as_they_are(phone, client):
    ids = [HOSTILE, "two\nlines\r&target=review:r1 +%41", "long" * 200]
    client.ingest(
        NewReview(review_id=each, reviewer_id=each, product_id="p2", prior=1) for each in ids
    )
    position(client)
    phone.goto("/flags")
    phone.keyboard.press("a")
    assert phone.inner_text(".ticked") == "50 of 50 ticked"
    phone.keyboard.press("a")
    for start in ("</script>", "two", "long"):
        phone.get_by_label(f"Review {start}").press("Space")
    assert collisions(phone) == []
    phone.keyboard.press("d")
    phone.keyboard.insert_text(HOSTILE)
    phone.fill("[name=expires]", "2100-01-02")
    press_on(phone, "Genuine…")
    press_on(phone, "Decide as genuine")
    assert "3 reviews stopped being flagged" in phone.inner_text("#outcome")
    made = [standing(client, each) for each in ids]
    assert {(each.spam, each.reason, each.expires) for each in made} == {
        (False, HOSTILE, datetime(2100, 1, 2, tzinfo=UTC).timestamp())
    }
    undo = phone.get_attribute("a.undo", "href")
    for address in (phone.url, undo, "/decisions", node_url("review", HOSTILE)):
        phone.goto(address)
        assert SPELLED_OUT in phone.inner_text("main")
        assert phone.locator("b", has_text=re.compile("^x")).count() == 0
        assert collisions(phone) == []
