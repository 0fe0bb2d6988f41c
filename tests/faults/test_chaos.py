from tests.faults import chaos, live_chaos


def test_audits_come_through_each_kind_of_fault_with_every_row_once(reviews, tmp_path):
    struck, audits = chaos.run(reviews, tmp_path, faults=8, flavour="valkey")
    assert sorted(struck.values()) == [2, 2, 2, 2]
    assert audits >= 2


def test_events_come_through_each_kind_of_fault_once(tmp_path):
    struck, _ = live_chaos.run(tmp_path, faults=5, flavour="valkey")
    assert sorted(struck.values()) == [1, 1, 1, 1, 1]
