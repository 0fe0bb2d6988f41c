"""What an audit's options come to on a snapshot: its targets, its rule, and its chunks."""

from dataclasses import dataclass

import numpy as np

from graphexp.common.options import AuditOptions, SearchOptions
from graphexp.engine.model.arrays import Flags, Indices
from graphexp.engine.model.threshold import DEFAULT_TOP, log_cutoff, top_threshold
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError, quoted

DEGREE_COLUMNS = ("reviewer_degree", "product_degree")
_ID_COLUMNS = ("review_id", "reviewer_id", "product_id")


@dataclass(frozen=True)
class Plan:
    snapshot: Snapshot
    options: AuditOptions
    targets: Indices
    """Ascending, each once."""
    threshold: float


def plan_audit(snapshot: Snapshot, options: AuditOptions) -> Plan:
    """Raises for anything that would fail the audit later."""
    threshold = threshold_for(snapshot, options)
    known = (*_ID_COLUMNS[1:], *DEGREE_COLUMNS, *sliceable_columns(snapshot)) if options.by else ()
    for column in options.by:
        if column not in known:
            raise InputError(
                f"The snapshot keeps no column {quoted(column)} to give rates by; "
                f"choose from {', '.join(map(quoted, known))}. "
                "The build's summary says which columns it renamed or left out."
            )
    if options.ids is None:
        targets = snapshot.default_targets()
    else:
        targets = np.unique(snapshot.find_all(options.ids))
    if options.flagged_only:
        targets = targets[flags(snapshot, threshold, targets)]
    return Plan(snapshot, options, targets, threshold)


def threshold_for(snapshot: Snapshot, options: AuditOptions) -> float:
    if snapshot.threshold is None:
        if options.threshold is not None or options.top or options.flagged_only or options.by:
            raise InputError(
                "This snapshot is no review network, so nothing in it is flagged; "
                "leave out threshold, top, flagged and by."
            )
        return 0.0
    if options.threshold is not None:
        return float(options.threshold)
    if options.top in (None, DEFAULT_TOP):
        return snapshot.threshold
    beliefs = np.exp(snapshot.log_beliefs[: snapshot.kinds["review"], 1])
    return top_threshold(beliefs, options.top or DEFAULT_TOP)


def flags(snapshot: Snapshot, threshold: float, reviews: Indices) -> Flags:
    if snapshot.flagged is not None:
        return snapshot.flagged.take(reviews)
    return snapshot.log_beliefs[reviews, 1] >= log_cutoff(threshold)


def describe_rule(plan: Plan) -> str:
    level = repr(plan.threshold) if 0.999 < plan.threshold < 1 else f"{plan.threshold:.6g}"
    if not plan.snapshot.is_review_network:
        return "A node is predicted to have the class with the highest belief."
    if plan.snapshot.flagged is not None:
        return (
            "Reviews are flagged by the detector's own flagged column; "
            f"the threshold {level} serves the what-if results only."
        )
    rule = f"A review is flagged when its spam belief is at least {level}"
    if plan.options.threshold is None:
        reviews = plan.snapshot.default_targets()
        count = np.count_nonzero(flags(plan.snapshot, plan.threshold, reviews))
        rule += f", the level of the top {100 * (plan.options.top or DEFAULT_TOP):g}%"
        rule += f"; with ties, that flags {count:,} of {len(reviews):,}"
    return rule + "."


def sliceable_columns(snapshot: Snapshot) -> list[str]:
    """Rating, time and the user's own columns."""
    columns = snapshot.table_columns("reviews")
    return [c for c in columns if c not in (*_ID_COLUMNS, *DEGREE_COLUMNS) and c[:1] != "_"]


def chunk_size(snapshot: Snapshot, search: SearchOptions) -> int:
    """Targets per chunk, so that a chunk takes from some milliseconds to about a second."""
    classes = len(snapshot.classes)
    cost = search.size**2 * search.beam / 75 * (1 if classes == 2 else classes)
    if search.prune or search.method == "ge-l":
        cost *= 8
    if search.method == "exact":
        cost += search.budget * classes * (1 if search.size <= 5 else 16) / 8000
    return int(min(max(8192 / cost, 1), 8192))
