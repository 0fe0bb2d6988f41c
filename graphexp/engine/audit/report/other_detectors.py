"""The parts of a report about a detector other than the graph: its gaps, and its rival."""

from collections.abc import Sequence

import numpy as np

from graphexp.common.detectors import GRAPH
from graphexp.common.formatting import format_percent
from graphexp.common.shares import counted_share
from graphexp.engine.audit.blockwise import count_of, selected, sums_by_group
from graphexp.engine.audit.comparing import compare_detectors
from graphexp.engine.audit.grouping.dimensions import MOST_LISTED_GROUPS, by_degree
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.training import may_have_trained
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.removed import linked_with_degrees
from graphexp.engine.audit.targets.target_columns import (
    degrees_of,
    grouped_by,
    labelling_of,
    rival_verdicts,
)
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.shadows.copies import shadow_detector
from graphexp.v1 import audit_pb2 as pb

_LEAST_RELATIVE_COVERAGE = 0.5


def add_unscored(report: pb.AuditReport, plan: Plan) -> None:
    """Counts the reviews that the detector has not scored. The report has its groups by now."""
    if plan.unscored is None:
        return
    degrees = by_degree("reviewer_degree", degrees_of(plan.unscored, "reviewer_degree"))
    counts = sums_by_group(degrees.codes, len(degrees.names)).astype(int).tolist()
    for group, count in zip(report.by_reviewer_degree, counts, strict=True):
        group.unscored = count
    report.unscored = report.overall.unscored = sum(counts)
    report.unscored_spam = count_of(labelling_of(plan.unscored).having(SPAM, flagged=False))
    if plan.flagging.covers_only_flags and not plan.options.flagged_only:
        report.no_gap_reason = "The detector has sent only flags. Send its other verdicts too."
    elif not report.overall.targets:
        report.no_gap_reason = "The detector has scored none of these reviews. Send its scores."
    elif report.HasField("miss_rate_gap"):
        _void_gap_of_skipped_group(report, report.by_reviewer_degree)


def _void_gap_of_skipped_group(report: pb.AuditReport, groups: Sequence[pb.Group]) -> None:
    """A detector must not pass the gate by leaving the reviews that it would miss unscored."""
    large = [group for group in groups if group.targets + group.unscored >= MIN_REVIEWS]
    scored = [group.targets / (group.targets + group.unscored) for group in large]
    if large and min(scored) < _LEAST_RELATIVE_COVERAGE * max(scored):
        report.ClearField("miss_rate_gap")
        report.no_gap_reason = (
            f"The detector has scored {format_percent(min(scored))} of the reviews with the "
            f"reviewer degree {large[np.argmin(scored)].name}, and {format_percent(max(scored))} "
            "in another group, so the groups cannot be compared. Send its scores for the rest."
        )


def add_comparison(report: pb.AuditReport, plan: Plan) -> None:
    """Compares it with the other one that the options name, or else with the graph."""
    options, detector = plan.options, plan.flagging.detector
    against = options.against or GRAPH
    if against == detector or plan.flagging.covers_only_flags:
        return
    is_scored, other_flagged = rival_verdicts(plan)
    if count_of(is_scored) < len(is_scored):
        plan, other_flagged = plan.only(is_scored), selected(other_flagged, is_scored)
    (reviewers, degrees), (products, _) = (
        linked_with_degrees(plan.snapshot, plan.targets, plan.removed, kind)
        for kind in ("reviewer", "product")
    )
    columns = (column for column in dict.fromkeys(options.by) if column != "reviewer_degree")
    dimensions = [grouped_by(plan, column, MOST_LISTED_GROUPS) for column in columns]
    # A sample that is spent for the graph's present verdicts is so for the pair.
    labelling = labelling_of(plan, rescored=GRAPH not in (detector, against))
    comparison = compare_detectors(
        (detector, against),
        labelling.flagged,
        other_flagged,
        labelling.labels,
        labelling.sources,
        Clusters(reviewers, products),
        [by_degree("reviewer_degree", degrees), *dimensions],
    )
    report.comparison.CopyFrom(comparison)
    if share := trained_share(plan, against, labelling):
        report.comparison.against_trained_on.CopyFrom(share)


def trained_share(plan: Plan, name: str, labelling: Labelling) -> pb.Share | None:
    """Returns the targets' labels that may have trained the graph's detector, or a shadow."""
    snapshot = plan.snapshot
    detector = snapshot.detector if name == GRAPH else shadow_detector(snapshot, name)
    if detector is None or (trained := may_have_trained(snapshot, plan.targets, detector)) is None:
        return None
    return counted_share(count_of(trained), count_of(labelling.labelled[: len(plan.targets)]))
