"""The verdicts of the detector that an audit compares the audited one with."""

from graphexp.common.detectors import GRAPH
from graphexp.engine.audit.blockwise import stored
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.target_columns import places_of
from graphexp.engine.audit.targets.verdicts import Verdicts
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags


def rival_verdicts(plan: Plan) -> tuple[Flags, Flags]:
    """Returns whether it has scored each target and removed review, and whether it flags each.

    A top share holds for both detectors. A threshold is on the audited one's scale alone.
    """
    against = plan.options.against or GRAPH
    if against == GRAPH:
        flagged = stored(plan.column(plan.flagging.reach_threshold, "_graph_flagged"))
        return scratch.full(len(flagged), True, bool), flagged
    verdicts, places = (
        Verdicts.in_snapshot(plan.snapshot, against, top=plan.options.top),
        places_of(plan),
    )
    return (
        scratch.by_blocks(verdicts.is_scored.take, places),
        scratch.by_blocks(verdicts.flagged.take, places),
    )
