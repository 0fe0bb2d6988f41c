"""Any detector's verdicts on a snapshot's reviews, by which a sample of those is drawn."""

from graphexp.common.detectors import GRAPH
from graphexp.common.options import AuditOptions
from graphexp.engine.audit.blockwise import stored
from graphexp.engine.audit.running.window import WindowJournal
from graphexp.engine.audit.targets.plan import plan_of_everything
from graphexp.engine.audit.targets.verdicts import Verdicts, detector_names
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags
from graphexp.engine.live.score_tables import standing_scores
from graphexp.engine.snapshot import Snapshot


def detectors_of(snapshot: Snapshot, window: WindowJournal) -> list[str]:
    """The graph comes first. A score may be for a built review, and yet later than the snapshot."""
    return [GRAPH, *sorted({*detector_names(snapshot), *window.detectors} - {GRAPH})]


def flags_of(snapshot: Snapshot, window: WindowJournal, detector: str) -> tuple[Flags, Flags]:
    """Whether it flags each review and then each removed one, and whether it has scored them."""
    if detector == GRAPH:
        plan = plan_of_everything(snapshot, AuditOptions(of=GRAPH))
        flagged = stored(plan.column(plan.flagging.are_flagged, "_audited_flagged"))
        return flagged, scratch.full(len(flagged), True, bool)
    later = standing_scores(detector, window.scores.get(detector, b""))
    verdicts = Verdicts.in_snapshot(snapshot, detector, later=later)
    return verdicts.flagged, verdicts.is_scored
