"""The reviews behind a figure must be as many as the report counts."""

import itertools

import polars as pl
import pytest

import graphexp
from graphexp.common.audit_options import AuditOptions
from graphexp.common.shares import share_of
from graphexp.common.slices import slices_with_findings
from graphexp.engine.audit.targets.plan import plan_audit
from graphexp.engine.audit.targets.selections import Selection, list_selection
from graphexp.errors import InputError
from graphexp.outputs.audit.rates import breakdowns
from graphexp.outputs.pages.render import audit_values
from tests.support.detectors import labelled_reviews

OPTIONS = {"by": ("links", "time", "product_id", "reviewer_degree", "code"), "top": 0.2}


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    names = ["(missing)", "(other)", '"(other)"', None] * 100 + list(map(str, range(7600)))
    table = labelled_reviews().with_columns(
        noise=pl.col("noise").replace(0, None), code=pl.Series(names)
    )
    return graphexp.build_reviews(table, out=tmp_path_factory.mktemp("selections") / "snapshot")


@pytest.fixture(scope="module")
def plan(snapshot):
    return plan_audit(snapshot, AuditOptions(**OPTIONS))


@pytest.fixture(scope="module")
def report(snapshot):
    return graphexp.run_audit(snapshot, **OPTIONS)


def test_every_slice_and_group_lists_what_it_counts(plan, report):
    assert any(len(found.conditions) == 2 for found in report.slices)
    for found in (report.blind_spot, *report.slices):
        conditions = [(each.column, each.value) for each in found.conditions]
        assert (
            list_selection(plan, Selection(conditions, found.error), 1).total == found.inside.count
        )
    outcomes = itertools.cycle(["false_negative", "false_positive", "flagged"])
    for table in breakdowns(report):
        for group, outcome in zip(table.groups, outcomes, strict=False):
            selection = Selection([(table.column, group.name)], outcome, table.is_asked_for)
            assert list_selection(plan, selection, 1).total == share_of(group, outcome).count


def test_a_list_is_in_the_order_of_the_detectors_own_score(tmp_path):
    table = labelled_reviews(120).with_row_index()
    table = table.with_columns(detector_score=pl.when(pl.col("index") > 30).then("links"))
    plan = plan_audit(graphexp.build_reviews(table, out=tmp_path), AuditOptions())
    pages = [list_selection(plan, Selection(), page).reviews for page in (1, 2, 3)]
    scores = dict(table["review_id", "detector_score"].iter_rows())
    listed = [scores.pop(review.review_id) for page in pages for review in page]
    assert listed == table["detector_score"].drop_nulls().sort(descending=True).to_list()


def test_each_finding_about_a_slice_is_matched_with_that_slice(report):
    matched = [finding for finding in audit_values(report)["findings"] if finding.slice]
    assert len(matched) == len(slices_with_findings(report)) > 1
    for text, found in matched:
        assert f"{found.inside.count:,} of {found.inside.total:,}" in text


@pytest.mark.parametrize(
    "selection",
    [
        Selection([("colour", "red")]),
        Selection([("rating", "9")]),
        Selection([("reviewer_degree", "many")]),
        Selection(outcome="wrong"),
    ],
)
def test_a_selection_that_the_report_lacks_is_refused(plan, selection):
    with pytest.raises(InputError, match=r"Follow a link|choose"):
        list_selection(plan, selection, 1)
