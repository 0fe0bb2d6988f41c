"""Ratings, downloads, links and keys, on a live graph with reviews from before and since."""

import io
from datetime import datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import graphexp
from graphexp import Client, Decision, NewReview, Removal
from tests.outputs.views import texts, value
from tests.support.commands import graphexp as run
from tests.support.labelling import hidden_fields
from tests.support.messages import mentions
from tests.support.servers import events, running
from tests.support.tools import eventually
from tests.support.web import Web

TOKENS = {rights: f"{rights}-0123456789" for rights in ("explain", "audit")}
EVERYTHING = "everything-0123456789"
START = datetime(2015, 1, 1, 9, 30)
STORED = pl.DataFrame(
    {
        "review_id": f"{number:04}",
        "reviewer_id": f"u{number % 1500 if number < 2000 else number}",
        "product_id": "large" if number >= 120 else "p",
        "rating": float(1 + number % 10),
        "time": START + timedelta(days=number * 37 % 2999),
        "label": None if number % 100 == 50 else "genuine" if number % 7 else "spam",
        "device_id": f"d{number % 40}",
        "city": "=Zürich" if number % 2 else "Bern",
        "words": number,
    }
    for number in range(10_200)
)
BURST = [
    NewReview(
        review_id=f"{number}e3",
        reviewer_id="u1" if number == 0 else f"new{number}",
        product_id="p",
        rating=10,
        time=datetime(2020, 6, 1, 23) + timedelta(minutes=7 * number),
        columns={"words": 5000 + number},
        links={"device": "planted"},
    )
    for number in range(15)
]
COLUMNS = ["review_id", "reviewer_id", "product_id", "rating", "time", "device_id", "words"]
TYPES = STORED.select(COLUMNS).schema


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lists")
    graphexp.build_reviews(STORED, links={"device": "device_id"}, out=folder / "store", store=True)
    lines = [f"{rights} {token}" for rights, token in TOKENS.items()]
    (folder / "tokens").write_text("\n".join([*lines, f"explain,audit,ingest,decide {EVERYTHING}"]))
    flags = "--tokens", folder / "tokens", "--compact-events", 40
    settings = {"live": True, "worker_count": 1, "http_port": 0, "service_flags": flags}
    with running(folder / "store", folder, **settings) as stack:
        with Client(stack.address, token=EVERYTHING) as client:
            ruling = Decision(target_id="1999", spam=True, reason="bought")
            client.ingest([*BURST, ruling, Removal(review_id="1999")])
            client.live_status(wait=True)
        yield stack
        assert events(stack, level="error") == []


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address, token=EVERYTHING) as client:
        yield client


@pytest.fixture(scope="module")
def web(stack):
    return Web(stack.console_url, EVERYTHING)


@pytest.fixture
def page(page):
    if not page.context.cookies():
        page.context.request.post("/sign-in", form={"token": EVERYTHING})
    return page


def press(page, key):
    with page.expect_navigation():
        page.keyboard.press(key)


def follow(page, link):
    with page.expect_navigation():
        link.click()


def rows_in(reply):
    assert reply.status == 200, reply.text
    if "csv" not in reply.headers["content-type"]:
        return pl.read_excel(io.BytesIO(reply.body))
    rows = pl.read_csv(reply.body, schema_overrides={"review_id": pl.String}, try_parse_dates=True)
    return rows.with_columns(pl.col("time").dt.replace_time_zone(None))


def reviews_of_p():
    ids = ((each.review_id, each.reviewer_id, each.product_id) for each in BURST)
    cells = ((each.rating, each.time, "planted", each.columns["words"]) for each in BURST)
    later = pl.DataFrame(list(map(tuple.__add__, ids, cells)), TYPES, orient="row")
    return pl.concat([STORED.filter(product_id="p").select(COLUMNS), later]).sort("time")


def test_a_burst_is_the_charts_highest_bar_and_leads_to_its_reviews(page, assert_fits):
    page.goto("/product?id=p")
    assert_fits()
    bars = page.locator(".lane rect").evaluate_all("all => all.map(bar => bar.getBBox().height)")
    assert sorted(bars)[-1] > 5 * sorted(bars)[-2]
    page.get_by_text("The peaks as a table").click()
    assert texts(page, ".ratings tbody tr:first-child > *") == ["10 ★", "27", "15", "2020-06-01"]
    assert_fits()
    follow(page, page.locator(".lane a").nth(bars.index(max(bars))))
    assert mentions(page.inner_text(".chosen"), "15 reviews", "rated 10", "2020-06-01")
    follow(page, page.get_by_role("link", name="oldest"))
    assert texts(page, "td.of-id") == [each.review_id for each in BURST]
    assert texts(page, "td.of-date") == [str(each.time.date()) for each in BURST]
    assert set(texts(page, "td.of-rating")) == {"10/10 ★"}
    with page.expect_download() as download:
        page.get_by_role("link", name="Download as xlsx").click()
    assert download.value.suggested_filename == "product-p.xlsx"
    saved = pl.read_excel(download.value.path().read_bytes())
    assert saved["review_id"].to_list() == texts(page, "td.of-id")


def test_a_large_products_chart_follows_its_page(page, web):
    assert 'class="lane"' not in web.get("/product?id=large").text
    page.goto("/product?id=large")
    page.locator(".lane rect").first.wait_for()
    assert sum(map(value, texts(page, ".ratings tbody td:nth-of-type(1)"))) == 10_079


def test_a_review_and_its_tree_show_stars_dates_and_labels_and_counts_lead_on(page, assert_fits):
    page.goto("/review?id=0e3")
    assert texts(page, ".review-details") == ["10 of 10 stars · 2020-06-01"]
    assert page.locator(".card", has_text="0001").locator(".details span").all_inner_texts() == [
        "2 of 10 stars",
        "2015-02-07",
        "labelled genuine",
    ]
    page.get_by_text("Attribution: the terms").click()
    page.locator("summary.term", has_text="reviewer u1").locator(".log-odds").click()
    assert_fits()
    links = page.locator("main a").evaluate_all("all => all.map(a => [a.text, a.href])")
    targets = {(text, url.split("/")[-1]) for text, url in links}
    assert targets >= {
        ("3 reviews", "reviewer?id=u1"),
        ("135 reviews", "product?id=p"),
        ("15", "link?kind=device&id=planted"),
        ("reviewer u1", "reviewer?id=u1"),
        ("review 1501", "review?id=1501"),
        ("product p", "product?id=p"),
    }


def test_the_keyboard_finds_a_product_and_turns_its_pages(page):
    page.goto("/")
    page.wait_for_selector("input:focus")
    page.keyboard.type("/p")
    press(page, "Enter")
    page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.text") == "Skip to the content"
    page.keyboard.press("Enter")
    page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.text") == "135 reviews"
    follow(page, page.get_by_role("link", name="newest"))
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    press(page, "Enter")
    press(page, "n")
    press(page, "p")
    assert texts(page, "td.of-id") == reviews_of_p()["review_id"].reverse()[50:100].to_list()
    page.keyboard.type("/no/such")
    press(page, "Enter")
    assert page.get_by_role("searchbox").input_value() == "no/such"


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_list_downloads_whole_with_the_cells_of_its_tables_and_its_events(web, client, form):
    rows = rows_in(web.get(f"/product?id=p&order=oldest&download={form}"))
    assert_frame_equal(rows.select(COLUMNS).cast(TYPES), reviews_of_p())
    assert set(rows["city"]) == {None, "Bern", "'=Zürich" if form == "csv" else "=Zürich"}
    assert rows["belief"][0] == pytest.approx(client.explain(rows["review_id"][0]).belief[1])
    flagged = rows_in(web.get(f"/product?id=p&only=flagged&download={form}"))
    assert set(flagged["review_id"]) == set(rows.filter("flagged")["review_id"])


def test_a_long_workbook_is_made_by_a_process_and_has_the_rows_of_the_csv(web):
    address = "/product?id=large&most=2&download="
    csv, xlsx = (rows_in(web.get(address + form)) for form in ("csv", "xlsx"))
    assert len(csv) == 2016 and csv["belief"].is_sorted(descending=True)
    assert_frame_equal(xlsx.select(COLUMNS).cast(TYPES), csv.select(COLUMNS).cast(TYPES))


def test_own_columns_need_the_audit_right_and_links_the_right_to_explain(stack, client):
    explainer, auditor = (Web(stack.console_url, TOKENS[each]) for each in ("explain", "audit"))
    columns = rows_in(explainer.get("/link?kind=device&id=planted&download=csv")).columns
    assert columns[-3:] == ["rating", "time", "device_id"]
    assert explainer.get("/reviews?download=csv").status == 403
    assert auditor.get("/product?id=p&download=csv").status == 403
    report = client.wait_for_audit(audit_id := client.submit_audit(size=1).audit_id)
    case = report.worst_cases[0]
    (stored,) = STORED.filter(review_id=case.explanation.target_id).to_dicts()
    assert (case.reviews[0].rating, case.reviews[0].label) == (stored["rating"], stored["label"])
    assert f"{stored['rating']:g} of 10 stars" in auditor.get(f"/audits/{audit_id}").text
    missed = f"/audits/{audit_id}/reviews?outcome=false_negative&order=newest"
    rows = rows_in(auditor.get(f"{missed}&download=xlsx"))
    assert rows["time"].is_sorted(descending=True) and set(rows["label"]) == {"spam"}
    assert len(rows) == report.confusion.false_negatives - report.removed
    assert rows["words"].to_list() == list(map(int, rows["review_id"]))
    assert f'<bdi class="id">{rows["review_id"][50]}<' in auditor.get(f"{missed}&page=2").text
    whole = rows_in(auditor.get(f"/audits/{audit_id}/rows.csv"))
    assert whole.columns[-4:] == rows.columns[-4:] == ["rating", "time", "city", "words"]


def test_a_samples_workbook_has_own_columns_and_no_verdict_before_a_label(web):
    drawn = web.post("/labelling", source="snapshot", **hidden_fields(web.get("/labelling").text))
    rows = rows_in(web.get(drawn.headers["location"].removesuffix("/next") + ".xlsx"))
    assert len(rows) and rows["flagged"].null_count() == len(rows)
    assert set(rows.select("review_id", "time", "words").rows()) <= set(
        STORED.select("review_id", "time", "words").rows()
    )


def test_the_masthead_offers_only_what_the_token_may_use(stack):
    explainer, auditor = (Web(stack.console_url, each).get("/").text for each in TOKENS.values())
    assert 'role="search"' in explainer and 'role="search"' not in auditor
    assert 'href="/audits"' in auditor and 'href="/audits"' not in explainer
    assert 'href="/reviews"' not in explainer + auditor


@pytest.mark.parametrize("query", ["download=pdf", "order=best", "since=May", "least=x", "only=y"])
def test_a_wrong_address_names_what_is_wrong(web, query):
    reply = web.get(f"/product?id=p&{query}")
    assert reply.status == 400 and query.partition("=")[2] in reply.text.partition("<main")[2]


@pytest.mark.parametrize("source", ["--server", "--snapshot"])
def test_the_terminal_and_the_offline_page_show_the_details(stack, source, tmp_path):
    place = stack.address if source == "--server" else stack.snapshot
    words = "explain", source, place, "0007", "--html", tmp_path / "page.html"
    printed = run(*words, GRAPHEXP_TOKEN=EVERYTHING, COLUMNS="120").stdout
    assert "review 0007 (8 of 10 stars, 2015-09-17, labelled spam)" in printed
    assert "8 of 10 stars · 2015-09-17 · labelled spam" in (tmp_path / "page.html").read_text()


def test_a_search_says_that_a_review_was_removed_also_after_a_compaction(
    page, assert_fits, web, client
):
    def check():
        page.goto("/search?id=1999")
        assert page.get_by_role("searchbox").input_value() == "1999"
        assert mentions(page.inner_text("main"), "was removed", "10 of 10 stars", "u499", "bought")
        assert "was removed" in web.get("/review?id=1999").text

    check()
    assert_fits()
    before = client.get_snapshot().snapshot_id
    client.ingest(
        NewReview(review_id=f"x{n}", reviewer_id="x", product_id="x", prior=0.1) for n in range(30)
    )
    eventually(lambda: client.get_snapshot().snapshot_id != before)
    check()
    rows = rows_in(web.get("/product?id=p&order=oldest&download=csv"))
    assert_frame_equal(rows.select(COLUMNS).cast(TYPES), reviews_of_p())
