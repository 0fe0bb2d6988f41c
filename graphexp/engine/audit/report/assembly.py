"""Puts an audit's report together from its trees."""

from dataclasses import replace

from graphexp.common.versions import AUDIT_FORMAT_VERSION, RELEASE
from graphexp.engine.audit.blockwise import Derived, audit_space
from graphexp.engine.audit.report.cases import worst_cases
from graphexp.engine.audit.report.findings import write_findings
from graphexp.engine.audit.report.node_sections import add_node_sections
from graphexp.engine.audit.report.review_sections import add_review_sections
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.tree_sums import TreeSums, summarise_distances
from graphexp.v1 import audit_pb2 as pb


def build_report(plan: Plan, trees: TreeSums, *, from_ids: bool) -> pb.AuditReport:
    """Returns the report of an audit whose searches are done.

    Args:
        plan: The audit.
        trees: The merged chunks of all the plan's targets.
        from_ids: Whether the targets came from a list of ids. A queued plan no longer has the list.
    """
    with audit_space(plan.snapshot):
        return _report_of(plan, trees, from_ids=from_ids)


def _report_of(plan: Plan, trees: TreeSums, *, from_ids: bool) -> pb.AuditReport:
    snapshot, flagging = plan.snapshot, plan.flagging
    options = replace(plan.options, ids=None, top=flagging.top_share)
    report = pb.AuditReport(
        snapshot_id=snapshot.id,
        targets=len(plan.targets),
        threshold=plan.threshold,
        mean_distance=trees.mean_distance,
        distances=summarise_distances(trees),
        rule=flagging.describe(),
        options=options.to_proto(),
        from_ids=from_ids,
        snapshot=snapshot.info(),
        version=RELEASE,
        format_version=AUDIT_FORMAT_VERSION,
    )
    if snapshot.is_review_network:
        add_review_sections(report, plan, trees)
    else:
        add_node_sections(report, plan)
    is_unfaithful = Derived(lambda distances: distances > 0, trees.distances)
    report.worst_cases.extend(
        worst_cases(plan, "unfaithful", among=is_unfaithful, severity=trees.distances)
    )
    flags_top_share = bool(options.top) and (flagging.score_decides or snapshot.flagged is None)
    covers_all_reviews = not (from_ids or options.flagged_only)
    report.findings.extend(
        write_findings(report, expect_top_share=flags_top_share and covers_all_reviews)
    )
    return report
