"""Dismissals that any release stored must hold in every later one."""

from pathlib import Path

from graphexp.engine.campaigns.dismissals import Dismissals
from graphexp.engine.graph.digests import id_digest


def test_version_1_keeps_its_reviews_and_who_did_what():
    dismissals = Dismissals(Path(__file__).parent / "dismissals-v1")
    assert dismissals.reviews() == {id_digest("r7"), id_digest("é 12")}
    standing, undone = dismissals.history()
    assert (standing.by, standing.reason) == ("day-shift", "an opening week")
    assert standing.is_whole and not undone.is_whole
    assert (undone.time, undone.undone_at) == (1798182002, 1798182003)
    assert (undone.undone_by, undone.reviews) == ("night-shift", {id_digest("r9")})
