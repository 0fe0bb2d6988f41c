"""An analyst's flows in Chromium, on a live stack with tokens. The ids try to be more than text."""

import json
import re

import polars as pl
import pytest
from playwright.sync_api import expect

import graphexp
from graphexp import Client, Label, NewReview, Removal, datasets
from graphexp.runtime.job_queue.connection.keys import Keys
from tests.outputs.views import HOSTILE, SPELLED_OUT, texts, three_digits, value
from tests.support.messages import mentions
from tests.support.servers import events, redis_call, running, stopped
from tests.support.tools import eventually

TOKEN = "analyst-token-0123456789"
ODD = "/../?&id=%41+#\"' " + HOSTILE[:8]
"""It would also break an address that was not made with care."""
IDS = ("review_id", "reviewer_id", "product_id")

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def table():
    reviews = datasets.synthetic(
        reviews=3000, reviewers=1500, products=12, seed=2, raw=True
    ).reviews
    city = pl.when(pl.col("rating") > 3).then(pl.lit(HOSTILE)).otherwise(pl.lit("=1+1"))
    return reviews.with_columns(pl.col(*IDS) + pl.lit(ODD), city=city)


@pytest.fixture(scope="module")
def stack(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    graphexp.build_reviews(table, out=folder / "store", store=True)
    (folder / "tokens").write_text(f"ana: explain,audit,ingest {TOKEN}")
    flags = "--tokens", folder / "tokens", "--review-url", "https://tool.test/r/{review_id}"
    settings = {"live": True, "worker_count": 1, "http_port": 0, "service_flags": flags}
    with running(folder / "store", folder, **settings) as stack:
        yield stack
        assert events(stack, level="error") == []


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address, token=TOKEN) as client:
        yield client


@pytest.fixture(autouse=True)
def signed_in(page):
    if not page.context.cookies():
        page.context.request.post("/sign-in", form={"token": TOKEN})


def find(page, text):
    page.keyboard.press("/")
    page.keyboard.type(text)
    with page.expect_navigation():
        page.keyboard.press("Enter")


def follow(page, link):
    with page.expect_navigation():
        link.click()


def links_in(page, selector):
    return page.locator(selector).evaluate_all("all => all.map(a => [a.href, a.text])")


def assert_counts_lead_to_as_many(page, selector):
    counts = links_in(page, selector)
    for url, text in counts:
        assert f"<title>{text.split()[0]} " in page.context.request.get(url).text(), url
    return [url for url, _ in counts]


def column(page, number):
    return texts(page, f"table.list tbody td:nth-child({number})")


def test_a_shared_link_leads_through_signing_in_to_its_page(page, assert_fits):
    page.goto("/audits")
    follow(page, page.get_by_role("button", name="Sign out"))
    page.goto("/search?id=nobody+here")
    assert_fits()
    page.get_by_label("Token").fill(TOKEN)
    follow(page, page.get_by_role("button", name="Sign in"))
    assert mentions(page.inner_text("h1"), "Nothing", "nobody")
    assert page.evaluate("document.cookie") == ""


def test_a_review_is_found_and_leads_to_its_reviewer_and_its_product(
    page, assert_fits, table, client
):
    review = table.filter(pl.len().over("reviewer_id") == 3).row(0, named=True)
    page.goto("/")
    assert_fits()
    page.get_by_role("searchbox").fill(review["review_id"])
    follow(page, page.get_by_role("button", name="Find"))
    assert review["review_id"] in texts(page, "h1")[0]
    assert_fits()
    outside = page.get_by_role("link", name="Read the review").get_attribute("href")
    assert outside.startswith("https://tool.test/r/") and outside.count("/") == 4
    tree = client.explain(review["review_id"]).trees[0]
    assert sorted(texts(page, ".card a .id")) == sorted(node.id for node in tree.nodes)

    follow(page, page.locator('.card[data-kind="reviewer"] a').first)
    own = table.filter(reviewer_id=review["reviewer_id"])["review_id"]
    beliefs = {each: client.explain(each).belief[1] for each in own}
    assert column(page, 2) == sorted(beliefs, key=beliefs.get, reverse=True)
    assert list(map(value, column(page, 3))) == three_digits(sorted(beliefs.values())[::-1])
    assert_fits()

    follow(page, page.get_by_role("link", name=review["product_id"]).first)
    count = len(table.filter(product_id=review["product_id"]))
    assert texts(page, "h1")[0].startswith(f"{count} reviews")
    follow(page, page.get_by_role("link", name="Next", exact=True).first)
    shared, second_page = page.url, column(page, 2)
    page.goto("/")
    page.goto(shared)
    assert column(page, 1)[0] == "51" and column(page, 2) == second_page
    assert_fits()


def test_a_new_review_flips_a_verdict_with_no_reload(page, assert_fits, client):
    page.goto("/live")
    assert len(texts(page, ".empty")) == 2
    assert_fits()
    page.evaluate("window.isSameLoad = true")
    ids = {"reviewer_id": HOSTILE, "product_id": f"p1{ODD}"}
    client.ingest(NewReview(review_id=HOSTILE, **ids, prior=0.9))
    newest = page.locator("#changes tbody tr").first
    expect(newest).to_contain_text("it arrived")
    assert column(page, 2) == [SPELLED_OUT] and column(page, 3) == ["flagged"]

    client.ingest(
        [NewReview(review_id="second", **ids, prior=0.001), Label(review_id=HOSTILE, spam=True)]
    )
    expect(newest).to_contain_text("review second arrived")
    assert column(page, 3) == ["cleared", "flagged"]
    expect(page.locator('[data-rate="flagged"] .big')).to_have_text("50.0%")
    client.ingest(Removal(review_id="second"))
    expect(newest).to_contain_text("review second was removed")
    assert page.evaluate("window.isSameLoad") and page.locator("main b").count() == 0
    assert_fits()
    of_removed = newest.get_by_role("link", name="second").get_attribute("href")
    assert "was removed" in page.context.request.get(of_removed).text()
    follow(page, newest.get_by_role("link").first)
    assert SPELLED_OUT in texts(page, "h1")[0]


def test_an_id_that_two_kinds_share_offers_both(page, client, assert_fits):
    client.ingest(NewReview(review_id="7", reviewer_id="7", product_id="seven", prior=0.5))
    client.live_status(wait=True)
    page.goto("/audits")
    find(page, " 7 ")
    assert [text.split(":")[0] for text in texts(page, "main li")] == ["Review 7", "Reviewer 7"]
    assert_fits()


def test_an_audit_is_started_watched_read_and_leads_to_its_reviews(
    page, assert_fits, stack, client, tmp_path
):
    page.goto("/audits")
    page.get_by_label("city").check()
    with stopped(stack.workers[0]):
        follow(page, page.get_by_role("button", name="Start an audit"))
        assert "under way" in page.inner_text("h1")
        page.wait_for_event("response", lambda response: response.status == 304)
        assert_fits()
    expect(page.locator("#findings")).to_be_visible()
    address = page.url
    audit_id = address.rpartition("/")[2]
    report = client.get_audit(audit_id).report
    assert_fits()

    with page.expect_download() as download:
        page.get_by_role("link", name="Download the rows").click()
    client.wait_for_audit(audit_id, csv=tmp_path / "rows.csv")
    assert download.value.path().read_bytes() == (tmp_path / "rows.csv").read_bytes()

    follow(page, page.locator(".headline").get_by_role("link", name="See these reviews"))
    missed = report.blind_spot.inside.count
    known = "known " if report.label_coverage.unflagged.rate < 1 else ""
    assert texts(page, "h1")[0].startswith(f"{missed} {known}missed spam reviews with reviewer")
    assert set(column(page, 4)) == {"not flagged"} and set(column(page, 5)) == {"spam"}
    assert_fits()
    follow(page, page.locator("table.list a").first)
    assert "is not flagged" in texts(page, "h1")[0]

    page.goto(address)
    of_labels = ':is(.counts, .tiles, .confusion) a:not([href$="unlabelled"])'
    urls = assert_counts_lead_to_as_many(page, of_labels)
    ((url, unlabelled),) = links_in(page, '.tiles a[href$="unlabelled"]') or [(None, 0)]
    if url:  # No list has a removed review, and the one that there may be has no label.
        assert f"<title>{int(unlabelled) - report.removed} " in page.context.request.get(url).text()
    assert len(urls) > 20 and all(part in " ".join(urls) for part in ("city", "side=outside"))
    assert page.locator(".confusion a").count() == 4
    follow(page, page.locator("details.case summary a").first)
    assert "/review?id=" in page.url


def test_a_report_outlasts_its_rows_and_is_downloaded_repeated_and_deleted(
    page, assert_fits, stack, client, tmp_path
):
    audit_id = client.submit_audit(top=0.2).audit_id
    saved = client.download_report(audit_id, tmp_path)
    redis_call(stack, "DEL", Keys().audit(audit_id))
    page.goto("/audits")
    assert "expired" in column(page, 5)[0]
    follow(page, page.locator("table.list a").first)
    expect(page.locator("#rows-expired")).to_be_visible()
    page.locator("details.case summary").first.click()
    expect(page.locator(".card").first).to_be_visible()
    assert texts(page, 'main a:not([download], [href^="#"])') == []
    assert_fits()
    for name, file, parse in (("this page", saved[0], bytes), ("the report", saved[1], json.loads)):
        with page.expect_download() as download:
            page.get_by_role("link", name=f"Download {name}").click()
        assert download.value.suggested_filename == file.name
        assert parse(download.value.path().read_bytes()) == parse(file.read_bytes())

    follow(page, page.get_by_role("button", name="Start it again"))
    expect(page.get_by_role("link", name="Download the rows")).to_be_visible()
    again = client.get_audit(page.url.rpartition("/")[2]).report
    assert again == client.get_audit(audit_id).report

    page.goto(f"/audits/{audit_id}")
    page.get_by_text("Delete", exact=True).click()
    assert_fits()
    follow(page, page.get_by_role("button", name="Delete the audit"))
    assert page.locator(f'a[href$="{audit_id}"]').count() == 0
    assert events(stack, "audit deleted", caller="ana", audit_id=audit_id)


def test_an_audit_is_cancelled(page, assert_fits, stack):
    page.goto("/audits")
    page.get_by_label("Flag the top").fill("5")
    with stopped(stack.workers[0]):
        follow(page, page.get_by_role("button", name="Start an audit"))
        follow(page, page.get_by_role("button", name="Cancel the audit"))
    assert "cancelled" in page.inner_text("h1")
    page.goto("/audits")
    assert (column(page, 2)[0], column(page, 4)[0]) == ("cancelled", "top 5%")
    page.set_viewport_size({"width": 400, "height": 900})
    assert mentions(page.locator("table.list tbody tr").first.inner_text(), "cancelled", "top 5%")
    assert events(stack, "audit cancelled", caller="ana")
    assert_fits()


def test_a_sample_is_labelled_from_the_keyboard_and_its_verdicts_come_only_after(
    page, assert_fits, client
):
    truth = {f"{number}{ODD}": number % 3 == 0 for number in range(60)}
    client.ingest(
        NewReview(review_id=name, reviewer_id=name, product_id=f"p2{ODD}", prior=number / 60)
        for number, name in enumerate(truth)
    )
    truth |= {"second": False, "7": False}
    eventually(lambda: page.goto("/labelling") and "62 without a label" in texts(page, "main")[0])
    assert_fits()
    assert len(assert_counts_lead_to_as_many(page, ".panel p a")) == 2
    follow(page, page.get_by_role("button", name="Draw from the new reviews"))

    def press(key):
        with page.expect_navigation():
            page.keyboard.press(key)

    def label_next():
        (shown,) = texts(page, "#item dd:first-of-type")
        assert "flagged" not in page.locator("#item").inner_html()
        assert texts(page, "#item a") == ["Read the reviewR"]
        press("s" if truth[shown] else "g")
        assert shown in texts(page, "#last")[0]
        if shown in ("second", "7"):
            return shown
        was_flagged = "It was flagged" in texts(page, "#last")[0]
        assert was_flagged == client.explain(shown).verdict.flagged
        return shown

    def width_of_interval():
        low, _, high = texts(page, "#estimate .detail")[0].split()[-3:]
        return value(high) - value(low)

    press("k")
    assert "skipped" in texts(page, "#last")[0] and "flagged" not in texts(page, "#last")[0]
    press("b")
    labelled = set()
    while len(labelled) < 8 or not any(map(truth.get, labelled)):
        labelled.add(label_next())
    early = width_of_interval()
    assert_fits()
    while len(labelled) < 24:
        labelled.add(label_next())
    assert page.get_attribute("#estimate .whiskers", "d").count("M") > 10

    (rate,) = texts(page, "#estimate .big")
    follow(page, page.get_by_role("link", name="A sample"))
    assert mentions(texts(page, ".lead")[0], "24 labelled", "0 skipped", "38 more")
    assert re.search(r"ingested (on|from) 20[0-9-]{8}.* UTC$", texts(page, "h1")[0])
    assert_fits()
    of_sample = page.url
    counts = links_in(page, 'a[href*="show="]:not(nav a)')
    assert len(counts) > 3
    for url, text in counts:
        assert page.context.request.get(url).text().count(">Withdraw<") == int(text), url
    page.goto("/live")
    expect(page.locator('[data-rate="false_negative"] .big')).to_have_text(rate)
    assert_fits()
    assert len(assert_counts_lead_to_as_many(page, '#running-audit a[href^="/live/"]')) > 6
    follow(page, page.locator("#running-audit .note a").first)
    assert column(page, 2) == list(truth)[59:9:-1]
    follow(page, page.get_by_role("link", name="Next", exact=True).first)
    assert column(page, 2)[-2:] == ["7", SPELLED_OUT] and "second" in page.inner_text("#removed")
    assert_fits()
    rows = page.context.request.get(f"{page.url}&download=csv").body()
    assert len(pl.read_csv(rows, infer_schema=False)) == 62

    # A few more labels can move the rate to where its interval is wider, so compare nine tenths.
    queue = pl.read_csv(page.context.request.get(f"{of_sample}.csv").body(), infer_schema=False)
    for place, name in enumerate(queue["review_id"][24:56], 25):
        answer = {"choice": "spam" if truth[name] else "genuine", "seen": place}
        page.context.request.post(f"{of_sample}/{place}", form=answer, max_redirects=0)
    page.goto(of_sample)
    assert "56 labelled" in texts(page, ".lead")[0] and 0 < width_of_interval() < early


def test_a_page_that_cannot_be_refreshed_says_so_until_it_can(page):
    page.goto("/live")
    page.context.set_offline(True)
    expect(page.locator("#out-of-date")).to_contain_text("The service does not answer")
    page.context.set_offline(False)
    expect(page.locator("#out-of-date")).to_be_hidden()
    assert all("ERR_INTERNET_DISCONNECTED" in complaint for complaint in page.complaints)
    page.complaints.clear()
