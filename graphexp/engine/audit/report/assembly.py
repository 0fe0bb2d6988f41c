"""Puts an audit's report together from its trees."""

from dataclasses import replace

from graphexp.common.versions import AUDIT_FORMAT_VERSION, RELEASE
from graphexp.engine.audit.blockwise import Derived
from graphexp.engine.audit.report.cases import add_worst_cases
from graphexp.engine.audit.report.findings.order import write_findings
from graphexp.engine.audit.report.node_sections import add_node_sections
from graphexp.engine.audit.report.review_sections import add_review_sections
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.tree_sums import TreeSums, summarise_distances
from graphexp.v1 import audit_pb2 as pb


def build_report(plan: Plan, trees: TreeSums) -> pb.AuditReport:
    """Returns the report of an audit, given its merged chunks. Call it within `audit_space`."""
    snapshot, flagging = plan.snapshot, plan.flagging
    options = replace(plan.options, ids=None, top=flagging.top_share)
    options = replace(options, flagged_only=flagging.covers_only_flags)
    report = pb.AuditReport(
        snapshot_id=snapshot.id,
        targets=len(plan.targets),
        threshold=plan.threshold,
        mean_distance=trees.mean_distance,
        distances=summarise_distances(trees),
        rule=flagging.describe(),
        options=options.to_proto(),
        from_ids=plan.is_from_ids,
        snapshot=snapshot.info(),
        version=RELEASE,
        format_version=AUDIT_FORMAT_VERSION,
    )
    if snapshot.is_review_network:
        add_review_sections(report, plan, trees)
    else:
        add_node_sections(report, plan)
    is_unfaithful = Derived(lambda distances: distances > 0, trees.distances)
    add_worst_cases(report, plan, "unfaithful", among=is_unfaithful, severity=trees.distances)
    report.findings.extend(write_findings(report))
    return report
