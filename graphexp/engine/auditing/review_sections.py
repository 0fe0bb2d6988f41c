"""The parts of a report that only a review network has: rates, errors, slices and regressions."""

import numpy as np
import polars as pl

from graphexp.engine.auditing.cases import worst_cases
from graphexp.engine.auditing.dimensions import (
    PRODUCT_DEGREE_STARTS,
    REVIEWER_DEGREE_STARTS,
    Dimension,
    by_degree,
    by_values,
)
from graphexp.engine.auditing.facts import ReviewFacts
from graphexp.engine.auditing.groups import OutcomeCounter
from graphexp.engine.auditing.plan import DEGREE_COLUMNS, Plan, sliceable_columns
from graphexp.engine.auditing.populations import MIN_REVIEWS, Population
from graphexp.engine.auditing.ranking import Ranking
from graphexp.engine.auditing.regression import fit_regressions
from graphexp.engine.auditing.slices import find_blind_spot, find_slices
from graphexp.engine.model.arrays import read_only
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.engine.model.threshold import log_cutoff
from graphexp.engine.search.attribution import WhatIf, what_ifs
from graphexp.engine.search.methods import graph_for
from graphexp.v1 import audit_pb2 as pb

_MOST_LISTED_GROUPS = 100  # For each column that the analyst asked for.
_MOST_SEARCHED_GROUPS = 24  # For each column in the search for slices.
_WITHOUT_OTHER_REVIEWS = WhatIf._fields.index("without_other_reviews")


def add_review_sections(report: pb.AuditReport, plan: Plan, facts: ReviewFacts) -> None:
    """Fills in what the audited reviews and their labels can support."""
    reviewer_degrees = by_degree("reviewer_degree", facts.reviewer_degree, REVIEWER_DEGREE_STARTS)
    product_degrees = by_degree("product_degree", facts.product_degree, PRODUCT_DEGREE_STARTS)
    _add_groups(report, plan, facts, reviewer_degrees, product_degrees)
    has_labels = report.overall.unlabelled < report.overall.targets
    if has_labels:
        report.confusion.CopyFrom(_confusion(report.overall))
        report.regressions.extend(fit_regressions(facts))
        _add_errors(report, plan, facts)
    else:
        report.worst_cases.extend(
            worst_cases(plan, "flagged", among=facts.flagged, severity=facts.spam_log_beliefs)
        )
    # The remaining parts would be biased in an audit that sees only the flagged reviews.
    if plan.options.flagged_only:
        return
    ranking = Ranking(facts, reviewer_degrees)
    report.by_threshold.extend(ranking.rates_by_threshold(plan.threshold))
    if has_labels:
        if scores := ranking.scores():
            report.auc = scores.auc
            report.average_precision = scores.average_precision
        _add_miss_rate_gap(report)
        _add_slices(report, plan, facts, reviewer_degrees, product_degrees)


def _add_groups(
    report: pb.AuditReport,
    plan: Plan,
    facts: ReviewFacts,
    reviewer_degrees: Dimension,
    product_degrees: Dimension,
) -> None:
    counter = OutcomeCounter(facts, with_rates=not plan.options.flagged_only)
    counts = counter.count(reviewer_degrees)
    report.overall.CopyFrom(counter.group(counts.sum(axis=0), name="all"))
    report.by_reviewer_degree.extend(counter.groups(reviewer_degrees, counts))
    report.by_product_degree.extend(counter.groups(product_degrees))
    for column in dict.fromkeys(plan.options.by):
        dimension = by_values(_column_values(plan, facts, column), _MOST_LISTED_GROUPS)
        report.by_column.add(column=column, groups=counter.groups(dimension))


def _column_values(plan: Plan, facts: ReviewFacts, column: str) -> pl.Series:
    """Returns the column's value for each audited review."""
    if column in DEGREE_COLUMNS:
        return pl.Series(column, getattr(facts, column))
    table = plan.snapshot.table("reviews", [column])
    assert table is not None
    if len(table) == len(plan.targets):
        return table[column]
    return table[column].gather(plan.targets)


def _confusion(overall: pb.Group) -> pb.Confusion:
    return pb.Confusion(
        true_positives=overall.spam - overall.false_negatives,
        false_positives=overall.false_positives,
        false_negatives=overall.false_negatives,
        true_negatives=overall.genuine - overall.false_positives,
    )


def _add_errors(report: pb.AuditReport, plan: Plan, facts: ReviewFacts) -> None:
    """Adds the worst misses and false flags, and counts the causes of the misses."""
    log_beliefs = facts.spam_log_beliefs
    missed = (facts.labels == SPAM) & ~facts.flagged
    falsely_flagged = (facts.labels == GENUINE) & facts.flagged
    report.worst_cases.extend(
        worst_cases(plan, "false_negative", among=missed, severity=-log_beliefs)
    )
    report.worst_cases.extend(
        worst_cases(plan, "false_positive", among=falsely_flagged, severity=log_beliefs)
    )
    what_if = what_ifs(graph_for(plan.snapshot), read_only(facts.reviews[missed]))
    log_beliefs_without_history = -np.logaddexp(0, -what_if.log_odds[:, _WITHOUT_OTHER_REVIEWS])
    cutoff = log_cutoff(plan.threshold)
    # Under a detector's own verdicts, a miss can reach the threshold already.
    would_cross = (log_beliefs_without_history >= cutoff) & (log_beliefs[missed] < cutoff)
    report.misses.by_account_history = int(would_cross.sum())
    report.misses.by_review_only = int(what_if.prior_explains.sum())


def _add_miss_rate_gap(report: pb.AuditReport) -> None:
    miss_rates = [group.rate for group in report.by_reviewer_degree if group.spam >= MIN_REVIEWS]
    if len(miss_rates) > 1:
        report.miss_rate_gap = max(miss_rates) - min(miss_rates)


def _add_slices(
    report: pb.AuditReport,
    plan: Plan,
    facts: ReviewFacts,
    reviewer_degrees: Dimension,
    product_degrees: Dimension,
) -> None:
    spam, genuine = Population(facts, "false_negative"), Population(facts, "false_positive")
    if blind_spot := find_blind_spot(spam, reviewer_degrees):
        report.blind_spot.CopyFrom(blind_spot)
    # The columns that the analyst asked for go first, since only the first ones are paired.
    requested = [column for column in plan.options.by if column not in DEGREE_COLUMNS]
    dimensions = [reviewer_degrees, product_degrees]
    for column in dict.fromkeys([*requested, *sliceable_columns(plan.snapshot)]):
        dimensions.append(by_values(_column_values(plan, facts, column), _MOST_SEARCHED_GROUPS))
    slices, comparisons = find_slices([spam, genuine], dimensions)
    report.slices.extend(slices)
    report.slices_tested = comparisons
