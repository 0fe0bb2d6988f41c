"""Shadows that any release stored must go on in every later one."""

from pathlib import Path

import pytest

from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.served_detectors import identity_of
from graphexp.engine.shadows.history import ARRIVAL, LATE_REMOVAL, History
from graphexp.engine.shadows.index import Shadows
from graphexp.errors import SnapshotError

FOLDER = Path(__file__).parent / "shadows-v1"


def test_version_1_keeps_the_roles_the_detectors_and_the_verdicts():
    shadows = Shadows(FOLDER)
    index = shadows.read()
    promoted, former = index.entries
    assert (promoted.name, promoted.since, former.name, former.since) == ("é 2", None, "speagle", 3)
    assert (index.promotion.name, index.promotion.build) == ("é 2", 2)
    assert promoted.serves_as == identity_of(promoted.detector)
    assert former.serves_as == identity_of(former.detector) and not former.detector.is_tuned

    history = shadows.history_of(promoted)
    assert history.position == 3
    assert history.stages[-1].detector.thresholds.beliefs == (0.6, 0.4, 0.5)
    assert history.frame()["review", "position", "kind", "flagged"].rows() == [
        (id_digest("new"), 1, ARRIVAL, True),
        (id_digest("r1"), 2, LATE_REMOVAL, False),
    ]


def test_a_damaged_or_a_newer_history_is_refused():
    content = next(FOLDER.glob("shadows/histories/*.bin")).read_bytes()
    newer = content.replace(b'"version": 1', b'"version": 2', 1)
    for changed, remedy in ((content[:-1], "Delete it"), (newer, "Upgrade")):
        with pytest.raises(SnapshotError, match=remedy):
            History.from_bytes(changed, "it")
