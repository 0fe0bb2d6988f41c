"""What a live graph keeps for audits must open: a snapshot's tables, and the journal's records.

The fixtures are never made again.
"""

from pathlib import Path

import pytest

from graphexp import open_snapshot, run_audit
from graphexp.engine.audit.statistics.estimator import MISS_RATE
from graphexp.engine.audit.targets.removed import count_lost
from graphexp.engine.live.journal import Journal
from graphexp.inputs.building.folding import snapshot_of_now
from tests.support.sampling import audit_of

HERE = Path(__file__).parent


@pytest.mark.parametrize("stored", sorted(HERE.glob("history-v*")), ids=lambda path: path.name)
def test_samples_sources_and_removed_reviews_still_count(stored):
    """20 reviews were built with a sample. The console drew 30 of 40 arrivals. 3 are removed."""
    report = run_audit(stored / "snapshot")
    assert (report.targets, report.removed, report.label_coverage.disputed) == (57, 3, 1)
    assert report.label_coverage.sampled == 45
    assert report.overall.rate == pytest.approx(0.112324493)

    records = Journal(*((stored / f"{name}.bin").read_bytes() for name in ("reviews", "labels")))
    _, current = audit_of(records).judge()
    misses = current.populations[MISS_RATE]
    assert misses.share(misses.whole).rate == pytest.approx(0.154838710)


def test_older_snapshots_give_back_the_verdicts_of_reviews_that_were_removed_without_any():
    store = HERE / "live-v1/store"
    assert count_lost(open_snapshot(store)) == 10
    assert count_lost(snapshot_of_now(store)) == 0 and run_audit(store).removed == 14
