"""The live view, the gauges and samples of other detectors. Their scores are made up."""

import io
import re
from urllib.parse import urlencode

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

import graphexp
from graphexp import Client, Label, NewReview, Score
from graphexp.runtime.labelling.sample_store import SampleStore
from tests.outputs.views import texts
from tests.support.labelling import Person
from tests.support.moderation import detector, invented_reviews
from tests.support.servers import events, metric, running
from tests.support.shadows import add_shadow
from tests.support.tools import eventually
from tests.support.web import Web

BUILT, NEW = 300, 300
NAME = '<b>"v7" & é?'
COLUMNS = ("review_id", "reviewer_id", "product_id", "prior")


@pytest.fixture(scope="module")
def reviews():
    """The other detector is always right, and leaves every tenth review unscored."""
    table = invented_reviews(np.random.default_rng(0), BUILT + NEW, products=20)
    return table.with_columns(is_scored=pl.int_range(pl.len()) % 10 > 0, time=1_700_000_000)


@pytest.fixture(scope="module")
def stack(reviews, tmp_path_factory):
    folder = tmp_path_factory.mktemp("detectors")
    built = reviews.head(BUILT).select(*COLUMNS, "time")
    graphexp.build_reviews(built, out=folder / "store", store=True, detector=detector("a", 0.72))
    settings = {"live": True, "worker_count": 1, "http_port": 0, "metrics_port": 0}
    with running(folder / "store", folder, **settings) as stack:
        with Client(stack.address) as client:
            client.ingest(NewReview(**row) for row in reviews[BUILT:][*COLUMNS, "time"].to_dicts())
            scored = reviews.filter("is_scored")["review_id", "spam"].rows()
            client.ingest(
                Score(review_id=each, detector=NAME, flagged=spam) for each, spam in scored
            )
        eventually(lambda: gauge(stack, "reviews", verdict="first", subset="all") == 0.9 * NEW)
        yield stack
        assert events(stack, level="error") == []


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address) as client:
        yield client


@pytest.fixture(scope="module")
def web(stack):
    return Web(stack.console_url)


def gauge(stack, name, **labels):
    return metric(stack, "service", f"graphexp_detector_{name}", **{"detector": NAME} | labels)


def press(page, key):
    with page.expect_navigation():
        page.keyboard.press(key)


def drawn(stack, web, **form):
    sample_id = web.post("/labelling", **form).headers["location"].split("/")[2]
    return SampleStore(stack.snapshot).get(sample_id)


def test_each_detector_has_gauges_and_the_graphs_sums_stay_its_own(stack, reviews):
    assert (
        metric(stack, "service", "graphexp_running_reviews", verdict="first", subset="all") == NEW
    )
    assert gauge(stack, "reviews", verdict="current", subset="unscored") == NEW / 10
    assert gauge(stack, "recent_unscored_share") == pytest.approx(0.1)
    flag_rate = reviews[BUILT:].filter("is_scored")["spam"].mean()
    assert gauge(stack, "flag_rate", verdict="first", reviewer_degree="all") == pytest.approx(
        flag_rate
    )


def test_only_a_whole_audit_of_the_graph_passes_for_one(stack, client):
    def flag_rates():
        usual = metric(stack, "service", "graphexp_audit_flag_rate")
        return (
            usual,
            gauge(stack, "audit_flag_rate", detector="graph"),
            gauge(stack, "audit_flag_rate"),
        )

    of_graph = sum(each.flag_rate for each in client.run_audit(size=1).by_reviewer_degree)
    client.run_audit(size=1, top=0.9, since=0)
    of_other = sum(each.flag_rate for each in client.run_audit(size=1, of=NAME).by_reviewer_degree)
    eventually(lambda: flag_rates()[2])
    assert flag_rates() == pytest.approx((of_graph, of_graph, of_other))
    assert gauge(stack, "audit_unscored_reviews") == (BUILT + NEW) / 10


def test_the_live_view_shows_the_chosen_detector_and_its_counts_lead_to_as_many(page, assert_fits):
    page.goto("/live")
    page.locator("select[name=detector]").select_option(NAME)
    page.get_by_role("button", name="Show").focus()
    press(page, "Enter")
    assert NAME in texts(page, "#running-audit h2")[0] and not page.locator("#changes").count()
    assert texts(page, "#unscored a") == [f"{NEW // 10} further reviews"]
    assert "the 270 reviews that both have judged" in texts(page, "#comparison")[0]
    assert_fits()
    links = page.locator("main a[href^='/live/reviews']")
    counts = links.evaluate_all("all => all.map(a => [a.href, a.text])")
    assert len(counts) > 15
    for url, text in counts:
        assert f"<title>{text.split()[0]} " in page.context.request.get(url).text(), url
    page.goto(counts[-1][0])
    assert "None of them is the reason" in texts(page, "header.lead .notice")[0]
    assert_fits()


def test_a_detector_that_has_not_scored_is_said_to_and_bad_choices_are_refused(web):
    assert "has scored none of the" in web.get("/live?detector=v9").text
    assert "choose first or current" in web.get("/live?verdict=last").text
    assert "two different" in web.post("/labelling", detector="graph", against="graph").text
    assert "has passed none" in web.post("/labelling", detector="v9", source="snapshot").text


def test_labelling_the_disagreements_says_which_is_better_and_tells_no_miss_rate(
    page, assert_fits, reviews, client, web
):
    spam = dict(reviews["review_id", "spam"].rows())
    page.goto("/live?detector=%3Cb%3E%22v7%22+%26+%C3%A9%3F&against=graph")
    page.get_by_role("link", name="Label a sample of their disagreements").focus()
    press(page, "Enter")
    assert_fits()
    page.get_by_role("button", name="Draw from their disagreements").focus()
    press(page, "Enter")
    address, conclusions = re.sub(r".*(/labelling/\w+).*", r"\1", page.url), []
    while "is better." not in "".join(conclusions):
        assert "flagged" not in page.locator("#item").inner_html()
        press(page, "s" if spam[texts(page, "#item dd")[0]] else "g")
        assert f"{NAME} was right" in texts(page, "#last")[0]
        conclusions += texts(page, ".conclusion")
    assert_fits()
    assert "more" in conclusions[-2] and conclusions[-1].startswith(f"'{NAME}' is better.")

    result = web.get(f"{address}.json").json
    assert result["miss_rate"] is None and result["difference"]["is_settled"]
    assert pl.read_csv(io.BytesIO(web.get(f"{address}.csv").body))["label_weight"].is_null().all()
    page.goto(address)
    assert_fits()
    report = client.run_audit(size=1, of=NAME)
    overall = report.comparison.overall
    assert (overall.gained_spam.rate, overall.lost_spam.rate) == (1, 0)
    assert overall.lost_spam.HasField("rate") and not report.overall.HasField("rate")
    covered = report.comparison.covered_disagreements  # The built reviews were not drawn from.
    assert covered.count == sum(each["unlabelled"] for each in result["strata"]) < covered.total
    assert any(
        f"stand for {covered.count} of the {covered.total}" in each for each in report.findings
    )
    assert not any("in place of the graph changes" in each for each in report.findings)
    address = f"/parts/comparison?{urlencode({'detector': NAME})}"
    eventually(
        lambda: "in place of the graph changes the spam caught by +" in web.get(address).text
    )
    page.goto(f"/live?detector={result['against']}")
    expect(page.locator("#running-audit")).to_contain_text("No miss rate")
    assert f"{NEW} ingested reviews</a> that no sample stands for" in web.get("/labelling").text


@pytest.mark.parametrize(
    ("source", "rows"), [("snapshot", slice(BUILT)), ("arrivals", slice(BUILT, None))]
)
def test_a_sample_goes_by_the_chosen_detector_and_stands_for_unscored_reviews_too(
    stack, web, reviews, source, rows
):
    sample, among = drawn(stack, web, source=source, detector=NAME), reviews[rows]
    verdicts = dict(among.select("review_id", pl.when("is_scored").then("spam")).rows())
    assert sum(stratum.size for stratum in sample.strata) == len(among)
    assert all(
        sample.strata[item.stratum].flagged == verdicts[item.review_id] for item in sample.items
    )
    number = 1 + [verdicts[item.review_id] for item in sample.items].index(None)
    said = Person(web, sample.id).answer(number, "spam")
    assert "It was unscored" in said and "a miss" not in said


def test_disagreements_on_built_reviews_serve_a_queued_audit(stack, web, client, reviews):
    client.ingest([Label(review_id="r1", spam=reviews["spam"][1])])
    sample = drawn(stack, web, source="snapshot", detector="graph", against=NAME)
    person = Person(web, sample.id)
    for number, item in enumerate(sample.items[:10], 1):
        person.answer(number, "genuine" if sample.strata[item.stratum].flagged else "spam")
    built = reviews["review_id"][:BUILT].to_list()
    overall = client.run_audit(size=1, against=NAME, ids=built).comparison.overall
    assert overall.gained_spam.HasField("rate") and overall.lost_spam.rate == 1
    assert overall.gained_spam.total + overall.lost_spam.total < overall.gained + overall.lost


def test_a_sample_by_a_shadow_is_drawn_from_the_copy_that_its_audit_made(stack, web, client):
    add_shadow(stack.snapshot, detector("bolder", 0.6))
    form = {"source": "snapshot", "detector": "bolder", "against": "graph"}
    assert ">bolder</option>" in web.get("/labelling").text
    assert "worked out by an audit" in web.post("/labelling", **form).text
    overall = client.run_audit(size=1, of="bolder").comparison.overall
    lost, gained = drawn(stack, web, **form).strata
    assert (gained.size, lost.size) == (overall.gained, overall.lost) and gained.unlabelled


def test_the_live_view_and_an_audit_draw_its_rates_over_time(client, page, assert_fits):
    page.goto("/live?" + urlencode({"detector": NAME}))
    expect(page.locator('.trend[data-rate="flagged"] .on_arrival .dots')).to_have_count(1)
    audit = client.run_audit(of=NAME, every="week", size=2)
    (period,) = audit.timeline.periods
    assert period.current.overall.unscored == audit.unscored == 0.1 * (BUILT + NEW)
    page.goto("/audits")
    page.locator('a[href^="/audits/"]').first.click()
    expect(page.locator('#over-time .trend[data-rate="flagged"] .holes')).not_to_have_count(0)
    assert_fits()


def test_a_shadows_running_audit_has_the_reviews_after_it_as_a_queued_one_does(stack, client):
    ids = [f"late{number}" for number in range(40)]
    client.ingest(
        NewReview(review_id=each, reviewer_id=each, product_id="p1", prior=0.5 + number / 100)
        for number, each in enumerate(ids)
    )
    queued = client.run_audit(size=1, of="bolder", ids=ids)

    def count(subset):
        return gauge(stack, "reviews", detector="bolder", verdict="current", subset=subset)

    eventually(lambda: count("all") == len(ids))
    assert (count("flagged"), count("unscored")) == (queued.overall.flagged, NEW)
    assert queued.comparison.overall.gained
