"""Campaigns on a live graph: in the API, the metrics and the console. All of them are planted."""

import csv
import json
import re
from itertools import count

import pytest

import graphexp
from graphexp import Client, Removal
from graphexp.errors import InputError, NotFoundError, PositionError
from graphexp.outputs.pages.render import explanation_page
from graphexp.v1 import audit_pb2 as pb
from tests.outputs.views import HOSTILE, SPELLED_OUT, flat, texts
from tests.support import commands
from tests.support.crawling import Page
from tests.support.messages import mentions
from tests.support.platforms import batch, built, events_of
from tests.support.servers import console_with_tokens, metric, token_of
from tests.support.tools import eventually
from tests.support.web import Web

RIGHTS = {"day-shift": "explain,decide", "reader": "explain", "source": "explain,ingest"}
PRODUCTS = (f"p{number}" for number in count(60))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("campaigns")


@pytest.fixture(scope="module")
def stack(folder):
    ring = batch("ring", 24, ("p40", "p41"), day=300)
    ring = ring.with_columns(device="phone" + ring["reviewer_id"].str.len_chars().cast(str))
    built(folder / "store", ring, links={"device": "device"}, store=True)
    with console_with_tokens(folder, RIGHTS, metrics_port=0) as stack:
        yield stack


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address, token=token_of("source")) as client:
        yield client


@pytest.fixture
def moderator(page):
    """The page on a phone, with the right to decide."""
    page.set_extra_http_headers({"authorization": f"Bearer {token_of('day-shift')}"})
    page.set_viewport_size({"width": 400, "height": 800})
    return page


@pytest.fixture
def web(stack):
    return Web(stack.console_url, token_of("day-shift"))


def ingested(client, name, product, accounts=15, **options):
    """Returns the campaign that these reviews are in."""
    client.ingest(events_of(batch(name, accounts, (product,), **options)))
    (campaign,) = (c for c in client.list_campaigns(state="all") if product in c.product_ids)
    return campaign


def ticked(*review_ids):
    return [f"review:{review_id}" for review_id in review_ids]


def press(page, role, name, key="Enter"):
    """Tab to a control, and press a key on it."""
    control = page.get_by_role(role, name=name).first.element_handle()
    for _ in range(120):
        if control.evaluate("control => control === document.activeElement"):
            break
        page.keyboard.press("Tab")
    else:
        pytest.fail(f"Tab does not reach {name}")
    if key == "Enter":
        with page.expect_event("load"):
            page.keyboard.press(key)
    else:
        page.keyboard.press(key)


def test_a_burst_shows_keeps_its_id_as_it_grows_and_counts_in_the_metrics(stack, client):
    def gauge(name, **labels):
        return metric(stack, "service", f"graphexp_{name}", **labels)

    (backlog,) = client.list_campaigns()
    eventually(lambda: gauge("open_campaign_score") == backlog.score)
    assert gauge("new_campaign_score") == gauge("open_campaigns", kind="burst") == 0

    product = next(PRODUCTS)
    first = ingested(client, "first", product)
    assert isinstance(first, graphexp.Campaign)
    assert (first.kind, first.state, len(first.open_review_ids)) == ("burst", "open", 15)
    grown = ingested(client, "first", product, 5, first=15, day=503, days=1)
    assert (grown.id, len(grown.review_ids)) == (first.id, 20)
    assert client.get_campaign(first.id) == grown
    eventually(lambda: gauge("open_campaign_reviews", kind="burst") == 20)
    assert gauge("open_campaigns", kind="burst") == 1
    assert gauge("new_campaign_score") == grown.score >= 6


def test_a_wrong_request_is_refused(client):
    with pytest.raises(NotFoundError, match="'none'"):
        client.get_campaign("none")
    with pytest.raises(InputError, match="top is -1"):
        client.list_campaigns(top=-1)
    with pytest.raises(InputError, match="'closed'"):
        client.query_campaigns(pb.ListCampaignsRequest(state="closed"))
    with pytest.raises(PositionError):
        client.query_campaigns(pb.ListCampaignsRequest(min_position=10**9))


def test_a_moderator_confirms_a_campaign_by_keyboard_and_undoes_it(moderator, client, assert_fits):
    page = moderator
    (ring,) = (each for each in client.list_campaigns() if "p40" in each.product_ids)

    def flagged():
        client.live_status(wait=True)
        return [each.verdict.flagged for each in client.explain_stream(ring.review_ids)]

    before = flagged()
    assert len(before) == 48 and sum(before) < 10
    page.goto("/")
    press(page, "link", "Queue")
    assert page.locator("#flags tbody tr").count() == 10
    press(page, "link", ring.reason)
    assert texts(page, "#signals tbody td:first-child") == [each.reason for each in ring.signals]
    assert page.locator("#timeline details[open] rect.highlight").count() > 0
    boxes = page.locator("#drawing a").evaluate_all("all => all.map(a => a.getAttribute('href'))")
    assert {"/product?id=p41", "/reviewer?id=ring0", "/link?kind=device&id=phone6"} <= set(boxes)

    page.keyboard.press("d")
    page.keyboard.type("bought")
    page.keyboard.press("Enter")  # It must not choose a verdict.
    press(page, "checkbox", "their accounts", "Space")
    press(page, "checkbox", "device phone6", "Space")
    press(page, "button", "Confirm as spam")
    assert mentions(page.inner_text("h1"), "48 reviews", "24 accounts", "1 device", "spam")
    assert flagged() == before
    press(page, "button", "Decide as spam")
    assert mentions(page.inner_text("#outcome"), 48 - sum(before), "flagged") and all(flagged())
    press(page, "link", "Go back")
    assert texts(page, ".eyebrow .tag") == ["confirmed"]
    assert set(texts(page, "td.of-state, td.of-verdict")) == {"spam", "flagged"}
    assert mentions(page.inner_text("#history"), "48 reviews", "day-shift", "bought")
    assert ring.id in [each.id for each in client.list_campaigns(state="confirmed")]

    page.get_by_role("heading", name="Who did what").click()  # Tab goes on from here.
    press(page, "link", "Undo")
    press(page, "button", "Undo")
    press(page, "link", "Go back")
    assert texts(page, ".eyebrow .tag") == ["open"] and flagged() == before
    assert_fits()


def test_a_dismissed_campaign_stays_so_until_it_grows(moderator, client, assert_fits):
    page, product = moderator, next(PRODUCTS)
    campaign = ingested(client, f"{HOSTILE}\n:&", product)
    review_id = campaign.review_ids[0]
    before = client.explain(review_id)
    assert before.campaign.id == campaign.id

    page.goto(f"/search?id={campaign.id}")
    page.keyboard.press("d")
    press(page, "button", "Dismiss")
    assert mentions(page.inner_text("main"), "15 reviews", "leaves the queue", "No verdict")
    assert client.get_campaign(campaign.id).state == "open"
    page.get_by_label("Reason").fill(HOSTILE)
    press(page, "button", "Dismiss 15 reviews")
    assert mentions(page.inner_text("#history"), "15 reviews", "day-shift", SPELLED_OUT)
    eventually(lambda: not client.explain(review_id).HasField("campaign"))
    assert client.explain(review_id).belief == before.belief

    client.ingest(events_of(batch("elsewhere", 1, ("p0",))))
    assert client.get_campaign(campaign.id).state == "dismissed"
    for address, is_listed in (("/queue", False), ("/queue?state=dismissed", True)):
        page.goto(address)
        assert page.locator(f"a[href$='{campaign.id}']").count() == is_listed
    assert_fits()

    grown = ingested(client, "late", product, 2, day=503, days=1)
    assert (grown.id, grown.state, grown.dismissed_reviews) == (campaign.id, "open", 15)
    page.goto(f"/campaign?id={campaign.id}")
    assert mentions(page.inner_text("#grown"), "day-shift", "2 new reviews")
    assert texts(page, "td.of-state") == ["new"] * 2 + ["dismissed"] * 15
    assert page.locator("tbody input:checked").count() == 2
    assert_fits()
    press(page, "button", "Undo")
    assert set(texts(page, "td.of-state")) == {"open"}
    assert mentions(page.inner_text("#history"), "undone on", "day-shift")


@pytest.mark.parametrize("button", ["Confirm as spam", "Dismiss"])
def test_an_action_reaches_only_the_reviews_that_were_seen_and_ticked(moderator, client, button):
    page, product = moderator, next(PRODUCTS)
    campaign = ingested(client, f"seen-{product}-", product)
    spared = campaign.review_ids[3]
    page.goto(f"/campaign?id={campaign.id}")
    page.get_by_label(f"Review {spared}").uncheck()
    assert mentions(page.inner_text(".ticked"), 14, 15)
    ingested(client, "unseen", product, 1, day=502)
    page.get_by_role("button", name=button).click()
    assert mentions(page.inner_text("h1"), "14 reviews")
    with page.expect_event("load"):
        page.locator("main button.primary").click()
    after = client.get_campaign(campaign.id)
    assert set(after.open_review_ids) == {spared, f"unseen0-{product}"}
    assert after.spam_reviews + after.dismissed_reviews == 14
    page.goto(f"/campaign?id={campaign.id}")
    assert texts(page, "td.of-state")[:2] == ["open", "open"]


def test_a_merged_campaign_keeps_its_dismissals_and_answers_to_its_old_ids(client, web):
    products = next(PRODUCTS), next(PRODUCTS)
    one, other = (ingested(client, f"twin-{each}-", each, day=600) for each in products)
    web.post("/campaign/dismiss", id=one.id, target=ticked(*one.review_ids))
    client.ingest(events_of(batch("bridge", 8, products, day=600)))
    merged = client.get_campaign(one.id)
    assert merged == client.get_campaign(other.id) and merged.dismissed_reviews == 15
    (old_id,) = {one.id, other.id} - {merged.id}
    assert mentions(Page("/", web.get(f"/campaign?id={old_id}").text).text, old_id, "part of this")


def test_explanations_pages_and_the_command_line_name_a_campaign(stack, client, web):
    product = next(PRODUCTS)
    campaign = ingested(client, "named", product)
    review_id, address = campaign.review_ids[0], f"/campaign?id={campaign.id}"
    for path in (f"/review?id={review_id}", f"/product?id={product}", "/reviewer?id=named0"):
        assert f'href="{address}"' in web.get(path).text
    assert "/campaign?" not in web.get("/product?id=p0").text
    offline = explanation_page([client.explain(review_id)], client.get_snapshot())
    assert address not in offline

    def printed(*words):
        server = "--server", stack.address, "--token", token_of("reader")
        return commands.graphexp(*words, *server).stdout

    for text in (Page("/", offline).text, flat(printed("explain", review_id))):
        assert mentions(text, "15 reviews", campaign.id, campaign.reason, "did not move")
    assert mentions(flat(printed("campaigns")), campaign.id, "open", campaign.reason, "15 reviews")
    assert mentions(printed("campaigns", campaign.id), product, "named14", *campaign.review_ids)
    (line,) = printed("campaigns", "--top", 1, "--json").splitlines()
    assert json.loads(line)["id"] == client.list_campaigns(1)[0].id
    rows = csv.DictReader(web.get(f"{address}&download=csv").body.decode().splitlines())
    assert [row["review_id"] for row in rows] == campaign.review_ids


def test_a_campaign_whose_reviews_are_removed_leaves_the_queue(client, web):
    campaign = ingested(client, "gone", next(PRODUCTS))
    client.ingest(Removal(review_id=review_id) for review_id in campaign.review_ids[:4])
    assert client.get_campaign(campaign.id).removed_reviews == 4
    text = web.get(f"/campaign?id={campaign.id}").text
    assert mentions(text, "11 reviews", "4 more were", "its removed reviews")
    assert "Nothing has been decided" not in text
    client.ingest(Removal(review_id=review_id) for review_id in campaign.review_ids[4:])
    assert campaign.id not in [each.id for each in client.list_campaigns(state="all")]
    assert campaign.id not in web.get("/queue").text
    reply = web.get(f"/campaign?id={campaign.id}")
    assert reply.status == 404 and "have been removed" in reply.text


def test_a_reader_is_offered_nothing_and_may_do_nothing(stack, client):
    reader, campaign = Web(stack.console_url, token_of("reader")), client.list_campaigns()[0]
    address = f"/campaign?id={campaign.id}"
    assert not re.search(
        'method="post"|type="checkbox"', reader.get(address).text.split("<main")[1]
    )
    form = {"id": campaign.id, "verdict": "dismiss", "target": ticked(*campaign.review_ids)}
    for path in ("/campaign", "/campaign/dismiss", "/campaign/undo"):
        assert reader.post(path, **form).status == 403


def test_a_wrong_address_or_form_says_what_is_wrong(client, web):
    campaign = client.list_campaigns()[0]
    dismissing = {"id": campaign.id, "verdict": "dismiss"}
    for reply, status, words in (
        (web.get("/campaign"), 400, "id"),
        (web.get("/campaign?id=none"), 404, "no campaign"),
        (web.get("/queue?state=closed"), 400, "closed"),
        (web.post("/campaign", **dismissing), 400, "No review is ticked"),
        (web.post("/campaign", **dismissing, target=ticked("r1")), 400, "None of the ticked"),
        (web.post("/campaign/undo", id=campaign.id, dismissal="none"), 404, "no dismissal"),
    ):
        assert reply.status == status and words in Page("/", reply.text).text
