"""The parts of a report for a review network."""

import numpy as np

from graphexp.common.shares import counted_share
from graphexp.engine.auditing.anatomy import add_anatomy
from graphexp.engine.auditing.blockwise import count_of
from graphexp.engine.auditing.dimensions import (
    PRODUCT_DEGREE_STARTS,
    REVIEWER_DEGREE_STARTS,
    Degrees,
)
from graphexp.engine.auditing.pattern_counts import count_patterns
from graphexp.engine.auditing.plan import Plan
from graphexp.engine.auditing.regression import fit_regressions
from graphexp.engine.auditing.training import may_have_trained
from graphexp.engine.auditing.tree_sums import TreeSums
from graphexp.engine.auditing.uncertainty import Clusters
from graphexp.engine.auditing.verdict_sections import add_verdict_sections, outcomes_of
from graphexp.engine.model import scratch
from graphexp.v1 import audit_pb2 as pb


def add_review_sections(report: pb.AuditReport, plan: Plan, trees: TreeSums) -> None:
    """Fills in what the audited reviews and their labels can support."""
    snapshot, reviews = plan.snapshot, plan.targets
    reviewers, products = (scratch.zeros(len(reviews), np.uint32) for _ in range(2))
    for rows in scratch.blocks(len(reviews)):
        reviewers[rows], products[rows] = snapshot.linked_nodes(reviews[rows])
    labels = scratch.by_blocks(snapshot.labels.take, reviews)
    outcomes = outcomes_of(plan, labels, Clusters(reviewers, products))
    reviewer_degrees = scratch.by_blocks(snapshot.degrees, reviewers)
    product_degrees = scratch.by_blocks(snapshot.degrees, products)
    degrees = [
        Degrees.of("reviewer_degree", reviewer_degrees, REVIEWER_DEGREE_STARTS),
        Degrees.of("product_degree", product_degrees, PRODUCT_DEGREE_STARTS),
    ]
    add_verdict_sections(report, plan, outcomes, degrees)
    if outcomes.labelling.tells_error_rates:
        patterns = count_patterns(outcomes, trees.links, reviewer_degrees, product_degrees)
        report.regressions.extend(fit_regressions(patterns))
    if (trained := may_have_trained(snapshot, reviews)) is not None:
        report.trained_on.CopyFrom(counted_share(count_of(trained), outcomes.labelling.label_count))
    if len(reviews):
        add_anatomy(report, plan, outcomes)
