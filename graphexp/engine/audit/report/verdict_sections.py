"""The parts of a report that judge verdicts against labels: for reviews, and for other nodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from graphexp.common.shares import counted_share, degree_groups
from graphexp.engine.audit.blockwise import Column, Derived, count_of, extremes_of
from graphexp.engine.audit.grouping.dimensions import (
    MOST_LISTED_GROUPS,
    MOST_SEARCHED_GROUPS,
    Degrees,
    Dimension,
)
from graphexp.engine.audit.grouping.value_groups import Values, by_values
from graphexp.engine.audit.labels.coverage_notes import label_coverage
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.stored_labels import labels_and_sources
from graphexp.engine.audit.rates.gap import add_miss_rate_gap
from graphexp.engine.audit.rates.groups import GroupMaker
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.rates.ranking import LOG_BELIEFS, PLAIN_SCORES, Ranking
from graphexp.engine.audit.rates.slice_ranking import fold_restatements
from graphexp.engine.audit.rates.slices import find_blind_spot, find_slices
from graphexp.engine.audit.report.cases import worst_cases
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets import own_columns
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.removed import count_lost, followed_by
from graphexp.engine.audit.targets.target_columns import NO_CLASS, Outcomes
from graphexp.engine.graph import scratch
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.v1 import audit_pb2 as pb


def outcomes_of(plan: Plan, clusters: Clusters, *, rescored: bool = False) -> Outcomes:
    """Gathers the verdicts and the labels, and works out what those stand for."""
    flagging, snapshot, removed = plan.flagging, plan.snapshot, plan.removed
    flagged = as_built = followed_by(
        Derived(flagging.are_flagged, plan.targets), removed, "_flagged"
    )
    if snapshot.is_review_network:  # A team labels by the verdicts that it really gets.
        as_built = followed_by(
            Derived(snapshot.own_verdicts, plan.targets), removed, "_last_flagged"
        )
    labels, sources = labels_and_sources(
        snapshot, plan.targets, removed, as_built, rescored=rescored
    )
    if not plan.is_from_ids:
        sources = sources._replace(lost_reviews=count_lost(snapshot))

    def as_two_classes(block: NDArray[np.int16]) -> NDArray[np.int16]:
        is_positive = np.where(block == flagging.positive, SPAM, GENUINE)
        return np.where(block == NO_CLASS, NO_CLASS, is_positive).astype(np.int16)

    if not snapshot.is_review_network:
        labels = scratch.by_blocks(as_two_classes, labels)
    return Outcomes(labels, clusters, Labelling(flagged, labels, sources))


def add_groups(
    report: pb.AuditReport, plan: Plan, maker: GroupMaker, degrees: Sequence[Degrees]
) -> None:
    """Fills in the rates: overall, by each kind of degree, and by the columns asked for."""
    report.overall.CopyFrom(maker.overall())
    for dimension, _ in degrees:
        getattr(report, f"by_{dimension.column}").extend(maker.by(dimension))
    of_graph = {each.column: Values.of_numbers(each.column, values) for each, values in degrees}
    for column in dict.fromkeys(plan.options.by):
        values = of_graph.get(column)
        if values is None:
            values = own_columns.column_values(plan.snapshot, column, plan.targets, plan.removed)
        report.by_column.add(column=column, groups=maker.by(by_values(values, MOST_LISTED_GROUPS)))


def add_verdict_sections(
    report: pb.AuditReport,
    plan: Plan,
    outcomes: Outcomes,
    degrees: Sequence[Degrees],
    further_rates: Sequence[Population] = (),
) -> None:
    """Fills in what the verdicts and the labels can support.

    Args:
        report: The report, with its options and its snapshot.
        plan: The audit, which has a positive class.
        outcomes: Those of its targets.
        degrees: The targets' degrees. Miss rates are compared by the first kind.
        further_rates: Populations whose rates the groups should have too.
    """
    labelling, flagged_only = outcomes.labelling, plan.options.flagged_only
    misses, false_flags = Population.of_misses(outcomes), Population.of_false_flags(outcomes)
    flags, right_flags = Population.of_flags(outcomes), Population.of_right_flags(outcomes)
    # Among flagged targets alone, nothing is missed and everything is flagged, by construction.
    counts_only = [misses.name, false_flags.name, flags.name] if flagged_only else []
    populations = [misses, false_flags, flags, right_flags, *further_rates]
    maker = GroupMaker(populations, labelling.labelled, counts_only=counts_only)
    add_groups(report, plan, maker, degrees)
    present = outcomes.first_targets(len(plan.targets))
    _add_worst_cases(report, plan, present)
    if labelling.label_count:
        report.confusion.CopyFrom(_confusion(report.overall))
        report.label_coverage.CopyFrom(
            label_coverage(labelling, plan.flagging.nouns, flagged_only=flagged_only)
        )
    if plan.flagging.has_own_verdicts:
        _add_own_detector(report, plan, outcomes)
    report.ranked_by = "belief" if plan.flagging.own_scores is None else "detector_score"

    target = plan.flagging.nouns.target
    if flagged_only:
        report.no_gap_reason = f"Flagged {target}s alone show no misses. Audit all {target}s."
    elif not labelling.tells_error_rates:
        no_labels = f"No audited {target} has a label. Build the snapshot with labels."
        report.no_gap_reason = report.label_coverage.note or no_labels
    if flagged_only or not len(outcomes.labels):
        return
    _add_rankings(report, plan, outcomes, degrees[0])
    if labelling.tells_error_rates:
        _add_slices(report, plan, misses, false_flags, [dimension for dimension, _ in degrees])


def ranked_scores(plan: Plan) -> Column:
    """Returns the scores of the detector under audit, or else the log-beliefs."""
    scores = Derived(plan.flagging.scores, plan.targets)
    return followed_by(scores, plan.removed, "_log_belief") if plan.removed.height else scores


def _confusion(overall: pb.Group) -> pb.Confusion:
    return pb.Confusion(
        true_positives=overall.spam - overall.false_negatives,
        false_positives=overall.false_positives,
        false_negatives=overall.false_negatives,
        true_negatives=overall.genuine - overall.false_positives,
    )


def _add_worst_cases(report: pb.AuditReport, plan: Plan, outcomes: Outcomes) -> None:
    scores, flagged = ranked_scores(replace(plan, removed=plan.removed.clear())), outcomes.flagged
    if not outcomes.labelling.label_count:
        report.worst_cases.extend(worst_cases(plan, "flagged", among=flagged, severity=scores))
        return
    innocence = Derived(np.negative, scores)
    report.worst_cases.extend(
        worst_cases(plan, "false_negative", among=outcomes.missed, severity=innocence)
    )
    report.worst_cases.extend(
        worst_cases(plan, "false_positive", among=outcomes.falsely_flagged, severity=scores)
    )


def _add_own_detector(report: pb.AuditReport, plan: Plan, outcomes: Outcomes) -> None:
    reach = scratch.by_blocks(plan.flagging.reach_threshold, plan.targets)
    flagged = outcomes.flagged
    agreeing = count_of(Derived(np.equal, reach, flagged))
    agreeing_flags = count_of(Derived(np.logical_and, reach, flagged))
    own_detector = pb.OwnDetector(
        threshold=plan.flagging.score_threshold,
        agreement=counted_share(agreeing, len(flagged)),
        agreement_on_flags=counted_share(agreeing_flags, count_of(flagged)),
    )
    report.own_detector.CopyFrom(own_detector)


def _add_rankings(report: pb.AuditReport, plan: Plan, outcomes: Outcomes, degrees: Degrees) -> None:
    """Adds the rates at other thresholds, and sets the detector beside simple rules."""
    flagging, ranking = plan.flagging, Ranking(ranked_scores(plan), outcomes)
    scale, threshold = LOG_BELIEFS, plan.threshold
    if flagging.score_threshold is not None:
        scale, threshold = PLAIN_SCORES, flagging.score_threshold
    elif flagging.own_scores is not None:
        scale, threshold = PLAIN_SCORES, ranking.cutoff_for(report.overall.flagged)
    report.by_threshold.extend(
        ranking.rates_by_threshold(
            scale, threshold, degrees.dimension, report.overall, degree_groups(report)
        )
    )
    if not ranking.can_be_scored():
        return
    report.rankers.append(ranking.ranker(report.ranked_by))
    report.auc, report.average_precision = report.rankers[0].auc, ranking.average_precision()
    if flagging.own_scores is not None:
        beliefs = Ranking(Derived(flagging.log_beliefs, plan.targets), outcomes)
        report.rankers.append(beliefs.ranker("belief"))
    priors = Derived(lambda nodes: plan.snapshot.priors[nodes, flagging.positive], plan.targets)
    simple_rules: dict[str, Column] = {
        "lowest_degree": Derived(lambda degree: -degree.astype(float), degrees.values),
        "prior": followed_by(priors, plan.removed, "_spam_prior")
        if plan.removed.height
        else priors,
    }
    for name, scores in simple_rules.items():
        least, greatest = extremes_of(scores)
        if least < greatest:  # A constant ranks nothing.
            report.rankers.append(Ranking(scores, outcomes).ranker(name))


def _add_slices(
    report: pb.AuditReport,
    plan: Plan,
    misses: Population,
    false_flags: Population,
    degrees: list[Dimension],
) -> None:
    snapshot, main_degrees = plan.snapshot, degrees[0]
    blind_spot = find_blind_spot(misses, main_degrees, either_end=not snapshot.is_review_network)
    # The option `by` has no say here: asking for a breakdown must not change a finding.
    dimensions = degrees + [
        by_values(
            own_columns.column_values(snapshot, name, plan.targets, plan.removed),
            MOST_SEARCHED_GROUPS,
        )
        for name in own_columns.sliceable_columns(snapshot)
    ]
    slices, report.slices_tested = find_slices([misses, false_flags], dimensions)
    fold_restatements(slices, blind_spot)
    report.slices.extend(found.message for found in slices)
    if blind_spot:
        report.blind_spot.CopyFrom(blind_spot.message)
    add_miss_rate_gap(report, misses, main_degrees, blind_spot)
