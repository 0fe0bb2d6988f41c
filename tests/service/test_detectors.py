"""A detector file behind the service, on a live graph."""

from dataclasses import replace

import polars as pl

import graphexp
from graphexp import Client, FreshReview, NewReview
from graphexp.cli.ingest import ingest
from tests.support.commands import invoke
from tests.support.detectors import STEADY_FEATURES, detector, labelled_reviews
from tests.support.servers import running


def test_files_events_explanations_and_queued_audits_follow_the_detector(tmp_path):
    table = labelled_reviews(600)
    of_accounts = [feature for feature in STEADY_FEATURES if feature[0] != "product"]
    content = detector([*of_accounts, ("review", "column:links")])
    graphexp.build_reviews(table[:500], detector=content, out=tmp_path / "store", store=True)
    whole = graphexp.build_reviews(table, detector=content, out=tmp_path / "whole")
    table[500:].with_columns(unknown=1).write_csv(tmp_path / "new.csv")
    with (
        running(tmp_path / "store", tmp_path, live=True, worker_count=1) as stack,
        Client(stack.address) as client,
    ):
        assert client.get_snapshot().detector.columns == ["links"]
        sent = invoke(ingest, "--server", stack.address, "--reviews", tmp_path / "new.csv")
        assert "columns not used: 'unknown'." in sent.stderr
        report, expected = client.run_audit(out=tmp_path / "queued"), graphexp.run_audit(whole)
        assert (report.overall, report.rule) == (expected.overall, expected.rule)
        rows = graphexp.open_audit(tmp_path / "queued").rows
        assert rows.select(pl.col("flagged").sum()).item() == expected.overall.flagged

        fields = {"reviewer_id": "new", "product_id": "p0", "rating": 5, "time": 1.6e9}
        review = NewReview(review_id="new", columns={"links": 3, "none": None}, **fields)
        fresh = client.explain(FreshReview(columns={"links": 3}, **fields))
        wrong = [replace(review, columns=each) for each in ({"links": "3"}, {"": 1}, [1])]
        receipt = client.ingest([review, replace(review, columns=None), *wrong])
        assert (receipt.accepted, receipt.repeated, len(receipt.rejected)) == (1, 1, 3)
        assert client.explain("new").learned_prior == fresh.learned_prior
        assert ("column:links", 3) in [(f.name, f.value) for f in fresh.learned_prior.features]
