"""Scores in a snapshot, a ledger and a journal must still be read. The fixture is never made again.

Ten reviews were built, of which r0 to r7 have their number as their `detector_score`.
"""

from pathlib import Path

import pytest

from graphexp import explain
from graphexp.engine.live import score_records
from graphexp.inputs.building.folding import snapshot_of_now
from tests.support.scores import stored_words, window_words

SAID = {
    ("own", "r1"): (1, None, 9, None),
    ("v7", "r2"): (0.25, False, 0.75, True),
    ("v7", "r3"): (None, True, None, True),  # It has been removed.
    ("v7", "r10"): (0.5, None, 0.5, None),  # Only the ledger has this one.
}


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("scores-v*")), ids=lambda path: path.name
)
def test_first_and_last_words_and_the_threshold_of_own_still_count(stored):
    assert stored_words(snapshot_of_now(stored / "store")) == SAID
    verdicts = [each.verdict for each in explain(stored / "store", ["r1", "r6", "r7", "r8"])]
    assert [each.flagged for each in verdicts[:3]] == [True, False, True]
    assert [each.from_detector for each in verdicts] == [True, True, True, False]
    in_journal = window_words(score_records.unpack((stored / "journal.bin").read_bytes()))
    assert in_journal == SAID | {("own", "r1"): (9, None, 9, None)}
