"""The audit's form offers only what applies to the snapshot."""

import polars as pl
import pytest

import graphexp
from tests.support.audited import with_campaigns
from tests.support.crawling import Page, crawl, faults_of
from tests.support.servers import running
from tests.support.web import Web


@pytest.mark.parametrize(
    ("column", "values", "has_rule"),
    [("flagged", pl.col("rating") > 4, False), ("detector_score", pl.col("rating") * 3, True)],
)
def test_a_rule_is_offered_only_where_it_decides(tmp_path, column, values, has_rule):
    table = with_campaigns().tail(300).drop("flagged")
    snapshot = graphexp.build_reviews(table.with_columns(values.alias(column)), out=tmp_path / "s")
    with running(snapshot, tmp_path, worker_count=1, http_port=0) as stack:
        web = Web(stack.console_url)
        page = Page("/audits", web.get("/audits").text)
        assert has_rule or faults_of(crawl(web, "/")) == []  # This graph is frozen, and no store.
    (form,) = (offer for offer in page.offers if offer.method == "POST")
    always = {"key", "of", "against", "since", "until", "every"}
    assert dict(form.fields).keys() - always == ({"top", "threshold"} if has_rule else set())
    assert (f"{column} threshold" if has_rule else f"{column} column") in page.text
