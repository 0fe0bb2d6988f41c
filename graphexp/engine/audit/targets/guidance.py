"""The flags by which a team chose what to label in a snapshot, if they are not the usual ones."""

import numpy as np
import polars as pl

from graphexp.common.audit_options import AuditOptions
from graphexp.common.detectors import GRAPH, OWN
from graphexp.engine.audit.blockwise import selected, stored
from graphexp.engine.audit.labels.guidance import guiding_detector
from graphexp.engine.audit.labels.stored_labels import labels_and_sources
from graphexp.engine.audit.targets.plan import plan_of_everything
from graphexp.engine.audit.targets.verdicts import Verdicts, detector_names
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.memo import once_per_snapshot


@once_per_snapshot
def guiding_flags(snapshot: Snapshot) -> pl.DataFrame | None:
    """Return the sorted digest `review` of each. It is the same whichever reviews are audited."""
    names = detector_names(snapshot, with_shadows=False)
    if not names or (names == [OWN] and not snapshot.position):
        return None
    plan = plan_of_everything(snapshot, AuditOptions(of=GRAPH))
    usual = stored(plan.column(snapshot.own_verdicts, "_last_flagged"))
    _, sources = labels_and_sources(snapshot, plan.targets, plan.removed, usual, rescored=True)
    flags = {name: Verdicts.in_snapshot(snapshot, name).first_flagged for name in names}
    if (name := guiding_detector(sources, flags)) is None:
        return None
    return pl.DataFrame({"review": np.sort(selected(plan.digests(), flags[name]))})
