"""Short runs of the crashes. The other faults each have a test of their own."""

from tests.faults import audit_chaos, ledger_chaos, live_chaos
from tests.faults.catalogue import CRASHES

SETTINGS = {"topology": "single", "flavour": "valkey", "seed": 0}


def test_audits_come_through_each_kind_of_crash_with_every_row_once(reviews, tmp_path):
    struck, _ = audit_chaos.run(reviews, tmp_path, kinds=CRASHES, faults=4, **SETTINGS)
    assert sorted(struck.values()) == [1, 1, 1, 1]


def test_events_come_through_each_kind_of_crash_once(tmp_path):
    kinds = CRASHES + live_chaos.OWN_FAULTS
    struck, _ = live_chaos.run(tmp_path, kinds=kinds, faults=5, **SETTINGS)
    assert sorted(struck.values()) == [1, 1, 1, 1, 1]


def test_after_every_step_of_an_operator_or_loss_of_redis_the_graph_is_the_models(tmp_path):
    kinds = ledger_chaos.OWN_FAULTS
    struck, _ = ledger_chaos.run(tmp_path, kinds=kinds, faults=len(kinds), **SETTINGS)
    assert sorted(struck) == sorted(kinds)
