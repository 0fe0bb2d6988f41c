"""The parts of a report for a review network."""

from graphexp.common.shares import counted_share
from graphexp.engine.audit.blockwise import count_of
from graphexp.engine.audit.grouping.dimensions import (
    PRODUCT_DEGREE_STARTS,
    REVIEWER_DEGREE_STARTS,
    Degrees,
)
from graphexp.engine.audit.labels.training import may_have_trained
from graphexp.engine.audit.rates.pattern_counts import count_patterns
from graphexp.engine.audit.rates.regression import fit_regressions
from graphexp.engine.audit.report.belief_terms import add_anatomy
from graphexp.engine.audit.report.verdict_sections import add_verdict_sections, outcomes_of
from graphexp.engine.audit.statistics.estimator import MOST_UNSEEN_SHARE
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.removed import linked_with_degrees
from graphexp.engine.audit.targets.tree_sums import TreeSums
from graphexp.v1 import audit_pb2 as pb


def add_review_sections(report: pb.AuditReport, plan: Plan, trees: TreeSums) -> None:
    """Fills in what the audited reviews and their labels can support."""
    snapshot, reviews = plan.snapshot, plan.targets
    reviewers, reviewer_degrees = linked_with_degrees(snapshot, reviews, plan.removed, "reviewer")
    products, product_degrees = linked_with_degrees(snapshot, reviews, plan.removed, "product")
    outcomes = outcomes_of(plan, Clusters(reviewers, products))
    degrees = [
        Degrees.of("reviewer_degree", reviewer_degrees, REVIEWER_DEGREE_STARTS),
        Degrees.of("product_degree", product_degrees, PRODUCT_DEGREE_STARTS),
    ]
    add_verdict_sections(report, plan, outcomes, degrees)
    report.removed = plan.removed.height

    # The rest needs a review's tree or its messages, which a removed one no longer has.
    count = len(reviews)
    present = outcomes.first_targets(count)
    removed_labels = count_of(outcomes.labelling.labelled[count:])
    removed_are_few = removed_labels <= MOST_UNSEEN_SHARE * report.overall.spam
    if outcomes.labelling.tells_error_rates and removed_are_few:
        patterns = count_patterns(
            present, trees.links, reviewer_degrees[:count], product_degrees[:count]
        )
        report.regressions.extend(fit_regressions(patterns))
    if (trained := may_have_trained(snapshot, reviews)) is not None:
        report.trained_on.CopyFrom(
            counted_share(count_of(trained), count_of(present.labelling.labelled))
        )
    if count:
        add_anatomy(report, plan, present)
