"""The parts of a report for a review network."""

from graphexp.common.shares import counted_share
from graphexp.engine.auditing.anatomy import add_anatomy
from graphexp.engine.auditing.dimensions import (
    PRODUCT_DEGREE_STARTS,
    REVIEWER_DEGREE_STARTS,
    Degrees,
)
from graphexp.engine.auditing.facts import ReviewFacts
from graphexp.engine.auditing.plan import Plan
from graphexp.engine.auditing.regression import fit_regressions
from graphexp.engine.auditing.training import may_have_trained
from graphexp.engine.auditing.uncertainty import Clusters
from graphexp.engine.auditing.verdict_sections import add_verdict_sections, outcomes_of
from graphexp.v1 import audit_pb2 as pb


def add_review_sections(report: pb.AuditReport, plan: Plan, facts: ReviewFacts) -> None:
    """Fills in what the audited reviews and their labels can support."""
    outcomes = outcomes_of(plan, facts.labels, Clusters(facts.reviewers, facts.products))
    degrees = [
        Degrees.of("reviewer_degree", facts.reviewer_degree, REVIEWER_DEGREE_STARTS),
        Degrees.of("product_degree", facts.product_degree, PRODUCT_DEGREE_STARTS),
    ]
    add_verdict_sections(report, plan, outcomes, degrees)
    if outcomes.labelling.tells_error_rates:
        report.regressions.extend(fit_regressions(facts, outcomes.labelling.weights()))
    if (trained := may_have_trained(plan.snapshot, plan.targets)) is not None:
        report.trained_on.CopyFrom(counted_share(trained.sum(), outcomes.labelling.labelled.sum()))
    if len(plan.targets):
        add_anatomy(report, plan, facts, outcomes)
