"""An analyst audits one of the team's detectors in the console, and a program through gRPC."""

import polars as pl
import pytest

import graphexp
from graphexp import Removal, Score
from graphexp.errors import AuditAbortedError
from tests.support.detectors import labelled_reviews
from tests.support.servers import running

NAME = "<b>v7</b> & co"
TABLE = labelled_reviews(1500).with_columns(is_scored=pl.int_range(pl.len()) % 4 > 0)
SCORED = TABLE.filter("is_scored").with_columns(flagged=pl.col("links") > 1)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scored")
    graphexp.build_reviews(TABLE.drop("is_scored"), out=folder / "store", store=True)
    with running(folder / "store", folder, live=True, worker_count=1, http_port=0) as stack:
        said = SCORED.select("review_id", "flagged").rows()
        with graphexp.Client(stack.address) as client:
            client.ingest([Score(review_id=id, detector=NAME, flagged=flag) for id, flag in said])
            client.ingest([Removal(review_id=id) for id in TABLE["review_id"][:4]])
            client.list_detectors()  # This waits for the events.
        yield stack


def test_the_form_leads_to_the_comparison_and_to_the_reviews_that_differ(page, assert_fits):
    since = TABLE["time"].sort()[500]
    page.goto("/audits")
    page.get_by_label("Audit the detector").select_option(NAME)
    page.get_by_label("Reviews written from").fill(since.isoformat())
    assert_fits()
    page.get_by_role("button", name="Start an audit").click()
    comparison = page.locator("#comparison")
    comparison.wait_for()
    assert NAME in page.locator("h1").inner_text() and not page.locator("main b").count()
    unscored = TABLE.filter(pl.col("time") >= since, is_scored=False).height
    assert str(unscored) in page.locator(".tiles div", has_text="Unscored").inner_text()
    assert_fits()
    gained = comparison.locator("tbody tr").nth(3).get_by_role("link").first
    count = gained.inner_text()
    gained.click()
    assert page.locator("h1").inner_text().startswith(f"{count} flagged reviews on which the graph")


def test_a_queued_audit_of_ids_keeps_its_unscored_and_its_removed_reviews(stack):
    with graphexp.Client(stack.address) as client:
        report = client.run_audit(of=NAME, ids=TABLE["review_id"][:100].to_list(), size=2)
        assert (report.targets, report.removed, report.unscored) == (72, 3, 25)
        assert report.overall.flagged == SCORED["flagged"][:75].sum()
        with pytest.raises(AuditAbortedError, match="No detector is called 'v8'"):
            client.run_audit(of="v8")
