"""A review's own decision, and any later one, is never the detector's catch."""

import numpy as np
import pytest

from graphexp.engine.audit.running.window import latest_facts
from graphexp.engine.decisions.standings import standings_of
from graphexp.engine.detector.detector import SPEAGLE
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE
from graphexp.inputs.building.folding import compact
from tests.support.decisions import WITH_LINKS, arrived, build, decided, removed, review
from tests.support.live import archive_events

DAY = 86_400
START = 1.6e9


def history():
    """Account u0 writes r0, r1 and r2 on three days. u1 shares its device, before and after."""
    others = [review(f"o{n}", f"o{n}", f"q{n}", 0.02 + n / 100, START) for n in range(30)]
    own = [review(f"r{n}", "u0", f"p{n}", 0.05, START + 10 * n * DAY, device="d") for n in range(3)]
    shared = [
        review(f"s{n}", "u1", f"s{n}", 0.05, START + 20 * n * DAY, device="d") for n in (0, 1)
    ]
    return others + own + shared


def fair(snapshot, *ids):
    return snapshot.fair_log_beliefs[snapshot.find_all(ids)]


@pytest.mark.parametrize("detector", [SPEAGLE, WITH_LINKS], ids=["SpEagle", "links"])
def test_only_earlier_decisions_count(tmp_path, detector):
    plain = build(history(), tmp_path / "plain", detector)
    late = [decided(each.review_id, time=START + 99 * DAY) for each in history()]
    late += [decided("u1", "reviewer", time=START + 99 * DAY)]
    decided_late = build(history(), tmp_path / "late", detector, late)
    assert decided_late.fair_log_beliefs == pytest.approx(plain.fair_log_beliefs)
    assert decided_late.threshold == pytest.approx(plain.threshold)
    assert decided_late.beliefs()[: len(history()), 1] == pytest.approx(1)

    # Even if it is dated before its review, or not at all.
    for time in (START + 15 * DAY, START - DAY, None):
        snapshot = build(history(), tmp_path / "between", detector, [decided("r1", time=time)])
        assert fair(snapshot, "r0", "r1", "s0") == pytest.approx(fair(plain, "r0", "r1", "s0"))
        assert standings_of(snapshot).decision_on("review", "r1").HasField("time") == bool(time)
        served = snapshot.log_beliefs[snapshot.find("r2"), 1]
        assert fair(plain, "r2") + 1 < fair(snapshot, "r2") <= served + 1e-9
        assert (fair(snapshot, "s1") > fair(plain, "s1") + 1) == (detector is WITH_LINKS)


def test_on_a_live_graph_the_order_of_events_says_what_is_earlier(tmp_path):
    first = build(history(), tmp_path, SPEAGLE, store=True)
    before, ahead, after = (review(name, "new", name, 0.05, START) for name in ("a", "b", "c"))
    events = [arrived(before), decided("b"), arrived(ahead), arrived(after), decided("a")]
    events += [decided("r0"), removed("r0"), removed("a")]
    graph = LiveGraph(first)
    applied = graph.apply(events)
    assert {"a", "b", "c", "r0"} <= {each.review_id for each in applied.changes if each.flagged}
    running = latest_facts(graph.journal_of(events, applied))
    assert (
        running["flagged"].to_list() == running["first_flagged"].to_list() == [False, False, True]
    )

    snapshot = compact(tmp_path, archive_events(tmp_path, events))
    assert snapshot.own_verdicts(snapshot.find_all(["b", "c", "r1"])).tolist() == [
        False,
        True,
        False,
    ]
    assert not np.any(snapshot.table(REMOVED_REVIEWS_TABLE)["_last_flagged"].to_numpy())
