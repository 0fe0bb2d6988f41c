"""Puts an audit's report together from its trees."""

from dataclasses import replace

import numpy as np
import polars as pl

from graphexp.common.versions import AUDIT_FORMAT_VERSION, RELEASE
from graphexp.engine.auditing import dimensions as dims
from graphexp.engine.auditing.cases import spread, worst_cases
from graphexp.engine.auditing.facts import Facts, facts_of, top_classes
from graphexp.engine.auditing.findings import findings
from graphexp.engine.auditing.groups import Outcomes, label
from graphexp.engine.auditing.plan import DEGREE_COLUMNS, Plan, describe_rule, sliceable_columns
from graphexp.engine.auditing.ranking import Ranking
from graphexp.engine.auditing.regression import regressions
from graphexp.engine.auditing.resampling import BLOCKS, blocks_of, share, tally
from graphexp.engine.auditing.slices import MIN_REVIEWS, Population, find_blind_spot, find_slices
from graphexp.engine.model.arrays import frozen
from graphexp.engine.model.best_trees import BestTrees
from graphexp.engine.model.threshold import DEFAULT_TOP, log_cutoff
from graphexp.engine.search.attribution import what_ifs
from graphexp.engine.search.methods import graph_for
from graphexp.v1 import audit_pb2 as pb

_MOST_LISTED = 100  # Groups per column that the analyst asked for.
_MOST_SEARCHED = 24  # Groups per column in the search for slices.


def build_report(plan: Plan, trees: BestTrees, *, from_ids: bool) -> pb.AuditReport:
    snapshot, options = plan.snapshot, replace(plan.options, ids=None)
    if snapshot.is_review_network and options.threshold is None:
        options = replace(options, top=options.top or DEFAULT_TOP)
    report = pb.AuditReport(
        snapshot_id=snapshot.id,
        targets=len(plan.targets),
        threshold=plan.threshold,
        mean_distance=trees.distances.mean() if len(plan.targets) else 0,
        distances=spread(trees),
        rule=describe_rule(plan),
        options=options.to_proto(),
        from_ids=from_ids,
        snapshot=snapshot.info(),
        version=RELEASE,
        format_version=AUDIT_FORMAT_VERSION,
    )
    if snapshot.is_review_network:
        _add_reviews(report, plan, facts_of(snapshot, plan.threshold, trees))
    else:
        _add_nodes(report, plan)
    report.worst_cases.extend(worst_cases(plan, "unfaithful", trees.distances > 0, trees.distances))
    by_share = bool(options.top) and snapshot.flagged is None
    whole = not (from_ids or options.flagged_only)
    report.findings.extend(list(findings(report, tied=by_share and whole)))
    return report


def _add_reviews(report: pb.AuditReport, plan: Plan, facts: Facts) -> None:
    unbiased = not plan.options.flagged_only
    outcomes = Outcomes(facts, error_rates=unbiased)
    reviewers = dims.by_degree("reviewer_degree", facts.reviewer_degree, dims.REVIEWER_DEGREES)
    products = dims.by_degree("product_degree", facts.product_degree, dims.PRODUCT_DEGREES)
    counts = outcomes.count(reviewers)
    report.overall.CopyFrom(outcomes.group(counts.sum(axis=0), name="all"))
    report.by_reviewer_degree.extend(outcomes.groups(reviewers, counts))
    report.by_product_degree.extend(outcomes.groups(products))
    for column in dict.fromkeys(plan.options.by):
        values = dims.by_values(_column(plan, facts, column), _MOST_LISTED)
        report.by_column.add(column=column, groups=outcomes.groups(values))
    ranking = Ranking(facts, reviewers)
    if unbiased:
        report.by_threshold.extend(ranking.by_threshold(plan.threshold))

    overall = report.overall
    if overall.unlabelled == overall.targets:
        report.worst_cases.extend(worst_cases(plan, "flagged", facts.flagged, facts.log_beliefs))
        return
    report.confusion.CopyFrom(
        pb.Confusion(
            true_positives=overall.spam - overall.false_negatives,
            false_positives=overall.false_positives,
            false_negatives=overall.false_negatives,
            true_negatives=overall.genuine - overall.false_positives,
        )
    )
    report.regressions.extend(regressions(facts))
    _add_errors(report, plan, facts)
    if unbiased:
        report.MergeFrom(pb.AuditReport(**ranking.quality()))  # type: ignore[arg-type]
        _add_slices(report, plan, facts, [reviewers, products])


def _column(plan: Plan, facts: Facts, name: str) -> pl.Series:
    if name in DEGREE_COLUMNS:
        return pl.Series(name, getattr(facts, name))
    table = plan.snapshot.table("reviews", [name])
    assert table is not None
    return table[name] if len(table) == len(plan.targets) else table[name].gather(plan.targets)


def _add_errors(report: pb.AuditReport, plan: Plan, facts: Facts) -> None:
    missed, mistaken = (facts.labels == 1) & ~facts.flagged, (facts.labels == 0) & facts.flagged
    report.worst_cases.extend(worst_cases(plan, "false_negative", missed, -facts.log_beliefs))
    report.worst_cases.extend(worst_cases(plan, "false_positive", mistaken, facts.log_beliefs))
    what_if = what_ifs(graph_for(plan.snapshot), frozen(facts.reviews[missed]))
    cutoff = log_cutoff(plan.threshold)
    reach = -np.logaddexp(0, -what_if.log_odds[:, 0]) >= cutoff
    report.misses.by_account_history = int((reach & (facts.log_beliefs[missed] < cutoff)).sum())
    report.misses.by_review_only = int(what_if.prior_explains.sum())


def _add_slices(
    report: pb.AuditReport, plan: Plan, facts: Facts, degrees: list[dims.Dimension]
) -> None:
    rates = [group.rate for group in report.by_reviewer_degree if group.spam >= MIN_REVIEWS]
    if len(rates) > 1:
        report.miss_rate_gap = max(rates) - min(rates)
    spam, genuine = Population(facts, "false_negative"), Population(facts, "false_positive")
    if spot := find_blind_spot(spam, degrees[0]):
        report.blind_spot.CopyFrom(spot)
    asked = [column for column in plan.options.by if column not in DEGREE_COLUMNS]
    columns = dict.fromkeys([*asked, *sliceable_columns(plan.snapshot)])
    others = [dims.by_values(_column(plan, facts, name), _MOST_SEARCHED) for name in columns]
    slices, report.slices_tested = find_slices([spam, genuine], degrees + others)
    report.slices.extend(slices)


def _add_nodes(report: pb.AuditReport, plan: Plan) -> None:
    """Any other graph: how often the top class is wrong, by degree."""
    snapshot, nodes = plan.snapshot, plan.targets
    labels, beliefs = snapshot.labels[nodes], snapshot.log_beliefs[nodes]
    predicted = top_classes(beliefs)
    wrong, report.undecided = (labels >= 0) & (predicted != labels), int((predicted < 0).sum())
    degrees = dims.by_degree("degree", snapshot.degrees(nodes), dims.NODE_DEGREES)
    cells = ((labels >= 0).astype(np.int32) + wrong) * BLOCKS + blocks_of(nodes)
    counts = tally(degrees.codes, len(degrees.names), cells, 3)
    groups = [report.by_degree.add(**label(degrees, code)) for code in range(len(counts))]
    report.overall.name = "all"
    for group, (unknown, right, mistaken) in zip(
        [report.overall, *groups], [counts.sum(axis=0), *counts], strict=True
    ):
        errors = share(mistaken, right + mistaken)
        group.unlabelled, group.misclassified = int(unknown.sum()), errors.count
        group.targets = group.unlabelled + errors.total
        if errors.total:
            group.error_rate = errors.rate
            group.error_interval.CopyFrom(errors.interval)
    doubt = -beliefs[np.arange(len(nodes)), labels]
    report.worst_cases.extend(worst_cases(plan, "misclassified", wrong, doubt))
