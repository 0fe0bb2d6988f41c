"""A snapshot with further links, or with decisions, must open and mean what it meant.

The fixtures are never made again.
"""

import json
from pathlib import Path

import pytest

from graphexp import build_reviews, explain, open_snapshot


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("snapshot-v*")), ids=lambda path: path.name
)
def test_the_snapshot_and_a_build_on_top_of_it_give_the_stored_answers(stored, tmp_path):
    expected = json.loads((stored / "expected.json").read_text())
    snapshot = open_snapshot(stored / "snapshot")
    for each in (snapshot, build_reviews(base=snapshot, out=tmp_path)):
        assert each.kinds == expected["kinds"]
        answers = explain(each, list(expected["reviews"]))
        for answer, known in zip(answers, expected["reviews"].values(), strict=True):
            assert answer.belief[1] == pytest.approx(known["belief"])
            assert [node.id for node in answer.trees[0].nodes] == known["tree"]
