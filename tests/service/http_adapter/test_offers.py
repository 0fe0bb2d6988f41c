"""No page offers what its caller may not do, or speaks of the command line."""

from itertools import combinations

import polars as pl
import pytest

import graphexp
from graphexp import Client, Decision, NewReview, Removal
from graphexp_service.core.auth.rights import Right
from graphexp_service.http_adapter.console.routes import console_routes
from tests.support.audited import with_campaigns
from tests.support.crawling import Page, crawl, faults_of
from tests.support.detectors import detector
from tests.support.labelling import Person
from tests.support.servers import running
from tests.support.tools import eventually
from tests.support.web import Web

ALL_RIGHTS = ",".join(Right)
MIXED_ON_PAGES = Right.EXPLAIN, Right.AUDIT, Right.INGEST, Right.DECIDE
SETS_OF_RIGHTS = [
    ALL_RIGHTS,
    *(",".join(rights) for size in (4, 3, 2, 1) for rights in combinations(MIXED_ON_PAGES, size)),
    *(str(right) for right in Right if right not in MIXED_ON_PAGES),
]
STARTS = "/", "/live", "/audits", "/labelling", "/review?id=gone", "/reviewer?id=b0"
STARTS += ("/live?detector=made+up",)


def token_with(rights):
    return f"token-0123456789-{rights.replace(',', '-')}"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """It has something for every page: campaigns, decisions, arrivals, an audit and a sample."""
    folder = tmp_path_factory.mktemp("offers")
    on_one_device = pl.when(pl.col("review_id").str.starts_with("b")).then(pl.lit("phone"))
    table = with_campaigns().tail(1200).drop("flagged").with_columns(device=on_one_device)
    graphexp.build_reviews(table, links={"device": "device"}, out=folder / "store", store=True)
    graphexp.build_reviews(base=folder / "store", out=folder / "store", rating_scale=(0, 5))
    lines = [f"t{n}: {rights} {token_with(rights)}" for n, rights in enumerate(SETS_OF_RIGHTS)]
    (folder / "tokens").write_text("\n".join(lines))
    flags = "--tokens", folder / "tokens"
    settings = {"live": True, "worker_count": 1, "http_port": 0, "service_flags": flags}
    with (
        running(folder / "store", folder, **settings) as stack,
        Client(stack.address, token=token_with(ALL_RIGHTS)) as client,
    ):
        client.add_shadow(detector())
        client.wait_for_audit(client.submit_audit(by=["product_id"], top=0.01).audit_id)
        client.ingest(
            NewReview(review_id=name, reviewer_id=name, product_id="p1", prior=0.05 + n / 45)
            for n, name in enumerate(["gone", *map(str, range(39))])
        )
        client.ingest([Removal(review_id="gone"), Decision(target_id="b0", kind="reviewer")])
        web = Web(stack.console_url, token_with(ALL_RIGHTS))
        eventually(lambda: "began or ended" in web.get("/live").text)
        drawn = web.post("/labelling", source="arrivals").headers["location"].split("/")[2]
        person = Person(web, drawn)
        for choice in ("spam", "genuine", "skip"):
            person.answer(person.next_number(), choice)
        client.ingest(NewReview(review_id="late", reviewer_id="late", product_id="p1", prior=0.5))
        eventually(lambda: "Draw from the new" in web.get("/labelling").text)
        yield stack


@pytest.mark.parametrize("rights", SETS_OF_RIGHTS)
def test_nothing_that_is_offered_is_refused_or_names_a_flag(stack, rights):
    visited = list(crawl(Web(stack.console_url, token_with(rights)), *STARTS))
    assert faults_of(visited) == []
    if rights == ALL_RIGHTS:  # A new page that the crawl does not reach needs data in `stack`.
        reached = [(offer.method, offer.address.partition("?")[0]) for offer, *_ in visited]
        missed = {
            f"{min(route.methods)} {route.path}"
            for route in console_routes(None)
            if not any(
                method in route.methods and route.path_regex.match(path) for method, path in reached
            )
        }
        while_an_audit_runs = {"GET /parts/audits/{audit_id}", "POST /audits/{audit_id}/cancel"}
        assert missed <= {"GET /node", "GET /decide", *while_an_audit_runs}


def test_a_queued_audits_campaigns_lead_to_their_reviews_and_to_the_queue(stack):
    with Client(stack.address, token=token_with("audit")) as client:
        audit_id = list(client.list_audits())[-1].audit_id
        shares = client.get_audit(audit_id).report.campaigns
    for rights in ("audit", "explain,audit"):
        web, address = Web(stack.console_url, token_with(rights)), f"/audits/{audit_id}"
        offered = [each.address for each in Page(address, web.get(address).text).offers]
        assert ("/queue" in offered) == ("explain" in rights)
        lists = [web.get(each).text for each in offered if "in=campaigns" in each]
        for text, share in zip(lists, (shares.missed_spam, shares.unflagged), strict=True):
            assert f"<title>{share.count} " in text and share.count > 20
