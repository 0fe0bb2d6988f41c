"""The parts of a report that judge verdicts against labels: for reviews, and for other nodes."""

from collections.abc import Sequence

import numpy as np

from graphexp.common.shares import counted_share, degree_groups
from graphexp.engine.audit.blockwise import Column, Derived, count_of
from graphexp.engine.audit.grouping.dimensions import (
    MOST_LISTED_GROUPS,
    MOST_SEARCHED_GROUPS,
    Dimension,
)
from graphexp.engine.audit.labels.coverage_notes import label_coverage
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.rates.groups import groups_by, overall_group
from graphexp.engine.audit.rates.populations import Population, verdict_populations
from graphexp.engine.audit.rates.ranking import (
    LOG_BELIEFS,
    PLAIN_SCORES,
    Ranking,
    clearly_catches_more,
)
from graphexp.engine.audit.report.cases import add_worst_cases
from graphexp.engine.audit.slices.blind_spot import MissesByDegree
from graphexp.engine.audit.slices.folding import fold_slices
from graphexp.engine.audit.slices.search import find_slices
from graphexp.engine.audit.statistics.estimator import (
    FALSE_FLAG_RATE,
    FLAG_RATE,
    MISS_RATE,
    PRECISION,
)
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.decided import undecided_priors
from graphexp.engine.audit.targets.link_accounts import by_link_accounts
from graphexp.engine.audit.targets.own_columns import sliceable_columns
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.target_columns import degrees_of, grouped_by
from graphexp.engine.graph.arrays import Flags
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.v1 import audit_pb2 as pb

_LEAST_CLEAR_LOSS = 0.03  # With enough labels any loss is significant, so it must also matter.


def add_groups(
    report: pb.AuditReport,
    plan: Plan,
    populations: Sequence[Population],
    labelled: Flags,
    degrees: Sequence[Dimension],
) -> None:
    """Fills in the rates: overall, by each kind of degree, and by the columns asked for."""
    report.overall.CopyFrom(overall_group(populations, labelled))
    for dimension in degrees:
        getattr(report, f"by_{dimension.column}").extend(
            groups_by(dimension, populations, labelled)
        )
    for column in dict.fromkeys(plan.options.by):
        dimension = grouped_by(plan, column, MOST_LISTED_GROUPS)
        report.by_column.add(column=column, groups=groups_by(dimension, populations, labelled))


def add_verdict_sections(
    report: pb.AuditReport,
    plan: Plan,
    labelling: Labelling,
    clusters: Clusters,
    degrees: Sequence[Dimension],
    further_rates: Sequence[Population] = (),
) -> None:
    """Fills in what the verdicts and the labels can support, in an audit with a positive class.

    Miss rates are compared by the first of the `degrees`. The groups get the `further_rates` too.
    """
    flagged_only = plan.flagging.covers_only_flags
    populations = verdict_populations(labelling, clusters, are_only_flags=flagged_only)
    add_groups(report, plan, [*populations.values(), *further_rates], labelling.labelled, degrees)
    by_link = {kind: by_link_accounts(plan, kind) for kind in plan.snapshot.link_columns}
    for kind, dimension in by_link.items():
        groups = groups_by(dimension, populations.values(), labelling.labelled)
        report.by_link.add(column=kind, groups=[group for group in groups if group.targets])
    del populations[FLAG_RATE], populations[PRECISION]  # Their scratch arrays make room.
    _add_worst_cases(report, plan, labelling.first_targets(len(plan.targets)))
    if labelling.label_count:
        report.confusion.CopyFrom(_confusion(report.overall))
        report.label_coverage.CopyFrom(
            label_coverage(labelling, plan.flagging.nouns, flagged_only=flagged_only)
        )
    if plan.flagging.has_own_verdicts:
        _add_own_detector(report, plan, labelling.flagged)
    report.ranked_by = "belief" if plan.flagging.own_scores is None else "detector_score"

    target = plan.flagging.nouns.target
    if flagged_only:
        report.no_gap_reason = f"Flagged {target}s alone show no misses. Audit all {target}s."
    elif not labelling.tells_error_rates:
        no_labels = f"No audited {target} has a label. Build the snapshot with labels."
        report.no_gap_reason = report.label_coverage.note or no_labels
    if flagged_only or not len(labelling.labels):
        return
    _add_ranking(report, plan, labelling, degrees[0])
    if report.rankers:
        _add_rivals(report, plan, labelling, clusters, degrees[0].column)
    if labelling.tells_error_rates:
        _add_slices(
            report,
            plan,
            populations[MISS_RATE],
            populations[FALSE_FLAG_RATE],
            [*degrees, *by_link.values()],
        )


def _confusion(overall: pb.Group) -> pb.Confusion:
    return pb.Confusion(
        true_positives=overall.spam - overall.false_negatives,
        false_positives=overall.false_positives,
        false_negatives=overall.false_negatives,
        true_negatives=overall.genuine - overall.false_positives,
    )


def _add_worst_cases(report: pb.AuditReport, plan: Plan, labelling: Labelling) -> None:
    scores = Derived(plan.flagging.scores, plan.targets)

    def add(reason: str, among: Column, severity: Column) -> None:
        # The explanation of any other review would give a verdict that the audit does not count.
        among = Derived(np.logical_and, among, plan.judged_as_served)
        add_worst_cases(report, plan, reason, among=among, severity=severity)

    if not labelling.label_count:
        add("flagged", labelling.flagged, scores)
        return
    add("false_negative", labelling.having(SPAM, flagged=False), Derived(np.negative, scores))
    add("false_positive", labelling.having(GENUINE, flagged=True), scores)


def _add_own_detector(report: pb.AuditReport, plan: Plan, flagged: Flags) -> None:
    reach = plan.column(plan.flagging.reach_threshold, "_graph_flagged")
    agreeing = count_of(Derived(np.equal, reach, flagged))
    agreeing_flags = count_of(Derived(np.logical_and, reach, flagged))
    own_detector = pb.OwnDetector(
        threshold=plan.flagging.score_threshold,
        agreement=counted_share(agreeing, len(flagged)),
        agreement_on_flags=counted_share(agreeing_flags, count_of(flagged)),
    )
    report.own_detector.CopyFrom(own_detector)


def _add_ranking(
    report: pb.AuditReport, plan: Plan, labelling: Labelling, degrees: Dimension
) -> None:
    """Adds the rates at other thresholds, and how well the detector ranks."""
    flagging = plan.flagging
    ranking = Ranking(plan.column(flagging.scores, "_score"), labelling)
    scale, threshold = LOG_BELIEFS, plan.threshold
    if flagging.score_threshold is not None:
        scale, threshold = PLAIN_SCORES, flagging.score_threshold
    elif flagging.own_scores is not None:
        scale, threshold = PLAIN_SCORES, ranking.cutoff_for(report.overall.flagged)
    report.by_threshold.extend(
        ranking.rates_by_threshold(scale, threshold, degrees, report.overall, degree_groups(report))
    )
    if ranking.can_be_scored():
        report.rankers.append(ranking.ranker(report.ranked_by))
        report.auc, report.average_precision = report.rankers[0].auc, ranking.average_precision()


def _add_rivals(
    report: pb.AuditReport, plan: Plan, labelling: Labelling, clusters: Clusters, degree: str
) -> None:
    """Sets the detector beside simple rules. A constant ranks nothing, and is left out."""
    flagging, snapshot = plan.flagging, plan.snapshot

    def add(name: str, scores: Column) -> None:
        ranking = Ranking(scores, labelling)
        if name == "belief" or not ranking.is_constant():
            report.rankers.append(ranking.ranker(name))

    if flagging.own_scores is not None:
        add("belief", plan.column(flagging.log_beliefs, "_log_belief"))
    add("lowest_degree", Derived(lambda each: -each.astype(float), degrees_of(plan, degree)))
    priors = snapshot.priors[:, flagging.positive]
    if snapshot.is_review_network:
        priors = undecided_priors(snapshot)
    of_targets = plan.column(lambda nodes: priors[nodes], "_spam_prior")
    add("prior", of_targets)
    beliefs, last = report.rankers[0], report.rankers[-1]
    if (
        last.name == "prior"
        and last.caught - beliefs.caught >= _LEAST_CLEAR_LOSS
        and _judges_given_priors(plan)
    ):
        log_beliefs = plan.column(flagging.log_beliefs, "_log_belief")
        last.beats_beliefs = clearly_catches_more(of_targets, log_beliefs, labelling, clusters)


def _judges_given_priors(plan: Plan) -> bool:
    """Whether our beliefs give the verdicts, and most of their priors are the team's own score."""
    snapshot = plan.snapshot
    if plan.flagging.has_own_verdicts or snapshot.detector.prior:
        return False
    if "_prior" not in snapshot.table_columns("reviews"):
        return False
    given = sum(part["_prior"].count() for _, part in snapshot.table_parts("reviews", ["_prior"]))
    return 2 * given > len(snapshot.nodes_of())


def _add_slices(
    report: pb.AuditReport,
    plan: Plan,
    misses: Population,
    false_flags: Population,
    degrees: Sequence[Dimension],
) -> None:
    by_degree = MissesByDegree(misses, degrees[0], either_end=not plan.snapshot.is_review_network)
    # The option `by` has no say here: asking for a breakdown must not change a finding.
    columns = sliceable_columns(plan.snapshot)
    dimensions = [*degrees, *(grouped_by(plan, each, MOST_SEARCHED_GROUPS) for each in columns)]
    slices, report.slices_tested = find_slices([misses, false_flags], dimensions)
    fold_slices(slices, by_degree.blind_spot)
    report.slices.extend(found.message for found in slices)
    by_degree.add_to(report)
