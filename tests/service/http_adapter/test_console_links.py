"""Links and decisions in the console, in Chromium. The links are hashed."""

import pytest

import graphexp
from graphexp import Client, Decision, NewReview, Reinstatement, Removal, datasets
from tests.outputs.views import HOSTILE, SPELLED_OUT, texts
from tests.support.messages import mentions
from tests.support.servers import running
from tests.support.tools import eventually


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("links")
    reviews = datasets.synthetic(reviews=400, reviewers=250, products=12).reviews
    table = datasets.with_planted_ring(reviews, accounts=5, devices=1)
    links = {"links": {"device": "device"}, "link_key": "the key"}
    graphexp.build_reviews(table, **links, out=folder / "store", store=True)
    (folder / "key").write_text("the key")
    settings = {"live": True, "worker_count": 1, "http_port": 0, "link_key_file": folder / "key"}
    with running(folder / "store", folder, **settings) as stack, Client(stack.address) as client:
        ban = Decision(target_id="ring0", kind="reviewer", by="maria", reason=HOSTILE)
        client.ingest([Decision(target_id="ring1-0", spam=False), Decision(target_id="ring2-0")])
        client.ingest([ban, Removal(review_id="ring3-0"), Reinstatement(review_id="ring3-0")])
        client.live_status(wait=True)
        yield stack


def follow(page, link):
    with page.expect_navigation():
        link.click()


def test_an_analyst_goes_from_a_devices_value_to_its_reviews_and_the_ban(page, assert_fits):
    page.goto("/search?id=phone0")
    assert "/link?kind=device&id=hash" in page.url and "phone0" not in page.content()
    assert mentions(page.inner_text("h1"), "15 reviews", "14 flagged")
    standing = page.inner_text(".standing")
    assert mentions(standing, "5 accounts", "2 decided as spam", "1 as genuine", SPELLED_OUT)
    assert texts(page, "table.list .tag").count("decided") == 2
    assert_fits()
    follow(page, page.get_by_role("link", name="ring4-0"))
    assert mentions(page.inner_text("h1"), "flagged", "device is shared by 5 accounts")
    assert "With device" in page.inner_text("header.lead")
    follow(page, page.locator(".card.link").get_by_role("link", name="account ring0"))
    assert mentions(page.inner_text(".standing"), "Decided as spam", "maria", SPELLED_OUT)
    assert mentions(page.inner_text(".links"), "Device", "5 accounts", "incriminated")
    assert_fits()


def test_the_live_view_words_decisions_and_reinstatements(page):
    def causes():
        page.goto("/live")
        return texts(page, "#changes tbody td:last-child")

    eventually(lambda: "it was reinstated" in causes())
    expected = {"a decision began or ended on it", "a decision began or ended on reviewer ring0"}
    assert expected <= set(causes())


def test_a_ban_has_its_page_once_its_reviews_are_removed(stack, page):
    review = NewReview(review_id="x", reviewer_id="gone", product_id="p1", links={"device": "gone"})
    with Client(stack.address) as client:
        client.ingest([review, Decision(target_id="gone", kind="reviewer", reason="paid")])
        client.ingest([Decision(target_id="gone", kind="device"), Removal(review_id="x")])
        client.live_status(wait=True)
    page.goto("/search?id=gone")
    assert "/link?kind=device&id=hash" in page.url and "gone" not in page.content()
    assert mentions(page.inner_text("main"), "no review of this device", "stands")
    page.goto("/reviewer?id=gone")
    assert mentions(page.inner_text("main"), "no review of this account", "stands", "paid")
    follow(page, page.get_by_role("button", name="Withdraw"))
    follow(page, page.get_by_role("button", name="Withdraw"))
    follow(page, page.locator("#targets").get_by_role("link", name="gone"))
    assert "withdrawn" in page.inner_text("#decisions")
    assert page.request.get("/reviewer?id=never").status == 404


def test_an_unknown_kind_of_link_is_not_found(page):
    assert page.request.get("/link?kind=review&id=r0").status == 404
