"""Erasures that any release stored must hold in every later one."""

from pathlib import Path

from graphexp.engine.snapshot.erased import read_erased
from graphexp.engine.snapshot.erasures import Erasures

STORE = Path(__file__).parent / "erasures-v1"


def test_version_1_keeps_what_is_erased_its_receipts_and_what_is_open():
    erased, erasures = read_erased(STORE), Erasures(STORE)
    assert erased.has("reviewer", "é 12") and not erased.has("product", "é 12")
    assert erased.has("review", "r7") and erased.has("device", "d1")
    assert erased.reason_without_ids("Like r7") == "Like [erased]"
    (account,) = erasures.receipt("02ccb3d4720f7739").accounts
    assert (account.outcome, account.reviews) == ("erased", 1)
    state = erasures.state()
    assert ([each.by for each in state.open], state.sweeps, state.no_copies_before) == (
        ["night-shift"],
        1,
        40,
    )
