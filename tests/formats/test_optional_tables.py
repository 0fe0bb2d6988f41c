"""Snapshots with the optional tables and columns, and an audit with a positive class, must open.

The fixtures are never made again.
"""

from pathlib import Path

import pytest

from graphexp import compare_audits, explain, open_audit, open_snapshot, run_audit
from graphexp.outputs.pages.render import audit_page

pytestmark = pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("optional-v*")), ids=lambda path: path.name
)


def test_a_detectors_scores_and_the_labels_weights_still_count(stored):
    """The scores are 9, 7, 5 and 3. All are spam, with the weights 1, 2, 3 and, inherited, 4."""
    report = run_audit(stored / "reviews", threshold=6)
    assert (report.ranked_by, report.overall.flagged) == ("detector_score", 2)
    assert report.overall.rate == pytest.approx(0.7)


def test_a_graph_keeps_its_columns_and_the_nodes_that_did_not_converge(stored, tmp_path):
    snapshot, (report, rows) = open_snapshot(stored / "graph"), open_audit(stored / "audit")
    assert snapshot.info().unconverged_nodes == 4
    assert [each.unconverged for each in explain(snapshot, ["b", "f"])] == [True, False]
    again = run_audit(snapshot, positive="bad", by=["zone"], out=tmp_path)
    assert [group.spam for group in again.by_column[0].groups] == [1, 2]
    assert again.overall.rate == report.overall.rate
    comparison = compare_audits(stored / "audit", tmp_path)
    assert (comparison.shared, len(comparison.changes)) == (len(rows), 0)
    assert report.snapshot_id in audit_page(report)
