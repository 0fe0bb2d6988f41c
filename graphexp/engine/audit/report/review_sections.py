"""The parts of a report for a review network."""

from graphexp.engine.audit.blockwise import count_of
from graphexp.engine.audit.grouping.dimensions import by_degree
from graphexp.engine.audit.report.belief_terms import add_belief_terms
from graphexp.engine.audit.report.campaign_shares import add_campaign_shares
from graphexp.engine.audit.report.other_detectors import add_comparison, add_unscored, trained_share
from graphexp.engine.audit.report.regressions import fit_regressions
from graphexp.engine.audit.report.time_sections import add_time_sections
from graphexp.engine.audit.report.verdict_sections import add_verdict_sections
from graphexp.engine.audit.statistics.estimator import MOST_UNSEEN_SHARE
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.removed import linked_with_degrees
from graphexp.engine.audit.targets.target_columns import labelling_of
from graphexp.engine.audit.targets.tree_sums import TreeSums
from graphexp.v1 import audit_pb2 as pb


def add_review_sections(report: pb.AuditReport, plan: Plan, trees: TreeSums) -> None:
    """Fills in what the audited reviews and their labels can support."""
    snapshot, reviews = plan.snapshot, plan.targets
    reviewers, reviewer_degrees = linked_with_degrees(snapshot, reviews, plan.removed, "reviewer")
    products, product_degrees = linked_with_degrees(snapshot, reviews, plan.removed, "product")
    degrees = [
        by_degree("reviewer_degree", reviewer_degrees),
        by_degree("product_degree", product_degrees),
    ]
    labelling = labelling_of(plan)
    clusters = Clusters(reviewers, products)
    add_verdict_sections(report, plan, labelling, clusters, degrees)
    add_campaign_shares(report, plan, labelling, clusters)
    add_time_sections(report, plan, labelling, clusters, reviewer_degrees)
    del clusters  # Its scratch arrays make room.
    report.removed, report.detector = plan.removed.height, plan.flagging.detector
    add_unscored(report, plan)
    add_comparison(report, plan)

    # The rest needs a review's tree or its messages. A removed one no longer has them, and those of
    # one that a decision has moved would give its label away.
    count = len(reviews)
    if not count:
        return
    report.moved_by_decisions = count - count_of(plan.judged_as_served)
    present = labelling.first_targets(count)
    unmoved = present.only(plan.judged_as_served)
    unseen_labels = count_of(labelling.labelled) - count_of(unmoved.labelled)
    if labelling.tells_error_rates and unseen_labels <= MOST_UNSEEN_SHARE * report.overall.spam:
        report.regressions.extend(
            fit_regressions(unmoved, trees.links, reviewer_degrees[:count], product_degrees[:count])
        )
    if share := trained_share(plan, plan.flagging.detector, present):
        report.trained_on.CopyFrom(share)
    add_belief_terms(report, plan, unmoved)
