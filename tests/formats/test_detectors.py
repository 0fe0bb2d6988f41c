"""Detector files, and snapshots that were built with one, must open and mean what they meant.

The fixtures are never made again.
"""

import json
from pathlib import Path

import pytest

from graphexp import build_reviews, explain, open_snapshot, run_audit


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("detector-v*")), ids=lambda path: path.name
)
def test_the_snapshot_and_a_new_build_with_the_file_give_the_stored_answers(stored, tmp_path):
    expected = json.loads((stored / "expected.json").read_text())
    snapshot = open_snapshot(stored / "snapshot")
    rebuilt = build_reviews(base=snapshot, detector=stored / "detector.json", out=tmp_path)
    for each in (snapshot, rebuilt):
        answers = explain(each, list(expected["reviews"]))
        for answer, known in zip(answers, expected["reviews"].values(), strict=True):
            assert answer.belief[1] == pytest.approx(known["belief"])
            assert [answer.verdict.flagged, answer.verdict.threshold] == known["verdict"]
            assert len(answer.learned_prior.features) == expected["features"]
        assert run_audit(each).trained_on.count == expected["trained_on"]
