"""Any detector's verdicts on a snapshot's reviews, by which a sample of those is drawn."""

from collections.abc import Mapping

from graphexp.common.audit_options import AuditOptions
from graphexp.common.detectors import GRAPH
from graphexp.engine.audit.blockwise import stored
from graphexp.engine.audit.running.window import WindowJournal
from graphexp.engine.audit.targets.plan import plan_of_everything
from graphexp.engine.audit.targets.verdicts import Verdicts, detector_names
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags
from graphexp.engine.live.score_tables import standing_scores
from graphexp.engine.shadows import copies
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError, quoted
from graphexp.runtime.labelling.samples import Basis
from graphexp.storage import Location
from graphexp_service.core.audit_catalogue import AuditCatalogue
from graphexp_service.core.backend import Backend

_MOST_AUDITS_SEARCHED = 100


def detectors_of(root: Location, snapshot: Snapshot, window: WindowJournal) -> list[str]:
    """The graph comes first. A score may be for a built review, and yet later than the snapshot."""
    shadows = (shadow.name for shadow in Shadows(root).read().beside(snapshot))
    return [GRAPH, *sorted({*detector_names(snapshot), *window.detectors, *shadows} - {GRAPH})]


def copy_with_shadows(backend: Backend, audits: AuditCatalogue, basis: Basis) -> Snapshot | None:
    """Only an audit's copy of the graph has a shadow's verdicts on all reviews. Find the newest.

    Returns None if the basis names no shadow.
    """
    shadows = Shadows(backend.snapshots.path).read().beside(backend.snapshot)
    wanted = {
        each.name: each.id for each in shadows if each.name in (basis.detector, basis.against)
    }
    if not wanted:
        return None
    records, _ = audits.page(_MOST_AUDITS_SEARCHED, "")
    for record in records:
        names_them = wanted.keys() <= {record.options.of, record.options.against}
        if names_them and record.state == "SUCCEEDED" and not record.rows_expired:
            copy = backend.snapshots.get(record.snapshot_id)
            noted = copy.notes.get(copies.NOTE, {})
            if all(noted.get(name, {}).get("id") == wanted[name] for name in wanted):
                return copy
    raise InputError(
        "A shadow's verdicts on the built reviews are worked out by an audit. Run one of "
        f"{quoted(basis.detector)} against {quoted(basis.against or GRAPH)}, and then draw again."
    )


def flags_of(snapshot: Snapshot, scores: Mapping[str, bytes], detector: str) -> tuple[Flags, Flags]:
    """Whether it flags each review and then each removed one, and whether it has scored them."""
    if detector == GRAPH:
        plan = plan_of_everything(snapshot, AuditOptions(of=GRAPH))
        flagged = stored(plan.column(plan.flagging.are_flagged, "_audited_flagged"))
        return flagged, scratch.full(len(flagged), True, bool)
    # A shadow's verdicts are of the same moment as the graph's.
    is_shadow = detector in copies.shadow_names(snapshot)
    later = None if is_shadow else standing_scores(detector, scores.get(detector, b""))
    verdicts = Verdicts.in_snapshot(snapshot, detector, later=later)
    return verdicts.flagged, verdicts.is_scored
