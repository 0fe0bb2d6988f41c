"""A report's numbers as plain sentences. Each says only what its counts show."""

from collections.abc import Iterator
from itertools import islice

from graphexp.common.convergence import convergence_warning
from graphexp.engine.auditing.groups import share_of
from graphexp.engine.auditing.plan import DEGREE_COLUMNS
from graphexp.engine.auditing.slices import MIN_REVIEWS
from graphexp.errors import quoted
from graphexp.v1 import audit_pb2 as pb

_SLICES_TOLD = 4


def findings(report: pb.AuditReport, *, tied: bool) -> Iterator[str]:
    """`tied`: whether only ties can make the flagged share exceed the one asked for."""
    if warning := convergence_warning(report.snapshot):
        yield warning
    if tied and report.overall.flag_rate > 1.5 * report.options.top + 1 / max(report.targets, 1):
        yield (
            f"So many reviews tie at the threshold that {report.overall.flag_rate:.1%} are "
            f"flagged, not {report.options.top:.1%}. Give a threshold, or a smaller share."
        )
    if not report.targets:
        yield "No target matches the options, so there is nothing to report."
        return
    if report.by_degree:
        yield from _about_nodes(report)
    elif report.options.flagged_only:
        yield from _about_flagged(report)
    elif report.HasField("confusion"):
        yield from _about_errors(report)
    else:
        yield from _about_flags(report)
    if 0 < report.overall.unlabelled < report.targets:
        yield f"{report.overall.unlabelled:,} targets have no label, so enter no error rate."
    yield (
        f"The explaining trees have a mean distance of {report.mean_distance:.3g} from the whole "
        f"graph's belief; 99% are within {report.distances.p99:.3g}."
    )


def _told(share: pb.Share) -> str:
    interval = f"95% interval {share.interval.low:.1%} to {share.interval.high:.1%}"
    return f"{share.count:,} of {share.total:,} ({share.rate:.1%}, {interval})"


def _about_errors(report: pb.AuditReport) -> Iterator[str]:
    if report.HasField("blind_spot"):
        spot = report.blind_spot
        yield (
            "Blind spot: spam from prolific reviewers goes unflagged more often. From accounts "
            f"with {spot.conditions[0].value.removesuffix('+')} or more reviews the detector "
            f"misses {_told(spot.inside)} spam reviews, "
            f"against {_told(spot.outside)} from the others."
        )
        yield from _about_regressions(report)
    elif report.HasField("miss_rate_gap"):
        yield "The share of spam that is missed shows no clear rise with the reviewer's degree."
    else:
        yield "There is too little labelled spam to compare miss rates across reviewer degrees."
    for name, verb, kind in (
        ("false_negative", "misses", "spam"),
        ("false_positive", "flags", "genuine"),
    ):
        if overall := share_of(report.overall, name):
            yield f"Overall, the detector {verb} {_told(overall)} {kind} reviews."
    if missed := report.confusion.false_negatives:
        yield (
            f"Of the {missed:,} misses, {report.misses.by_account_history:,} would reach the "
            "threshold without the messages from the account's other reviews, and "
            f"{report.misses.by_review_only:,} are explained by the review's own prior alone."
        )
    yield from islice(_about_slices(report), _SLICES_TOLD)


def _about_slices(report: pb.AuditReport) -> Iterator[str]:
    """One sentence per column and kind of error; the report's table has every slice."""
    told = {("false_negative", "reviewer_degree")} if report.HasField("blind_spot") else set()
    for found in report.slices:
        topics = {(found.error, condition.column) for condition in found.conditions}
        if not topics & told:
            told |= topics
            where = " and ".join(map(_condition, found.conditions))
            what = "misses" if found.error == "false_negative" else "flags"
            kind = "spam" if found.error == "false_negative" else "genuine"
            yield (
                f"Where {where}, the detector {what} {_told(found.inside)} {kind} reviews, "
                f"against {found.outside.rate:.1%} elsewhere."
            )


def _condition(condition: pb.Condition) -> str:
    if condition.column in DEGREE_COLUMNS:
        return f"the {condition.column.replace('_', ' ')} is {condition.value}"
    return f"{condition.column} is {quoted(condition.value)}"


def _about_regressions(report: pb.AuditReport) -> Iterator[str]:
    weights = {
        regression.population: weight.weight
        for regression in report.regressions
        for weight in regression.weights
        if (regression.outcome, weight.feature) == ("false_negative", "reviewer_degree")
    }
    if weights.get("all", 0) < 0 < weights.get("spam", 0):
        yield (
            f"A regression over all reviews hides this: it weights the reviewer's degree at "
            f"{weights['all']:+.2f} for false negatives, because active accounts post less spam to "
            f"begin with. Among spam alone the weight is {weights['spam']:+.2f}."
        )


def _about_flags(report: pb.AuditReport) -> Iterator[str]:
    yield (
        "No audited review has a label, so this audit cannot tell which flags are wrong or which "
        "spam is missed. Build the snapshot with labels for error rates."
    )
    large = [group for group in report.by_reviewer_degree if group.targets >= MIN_REVIEWS]
    for group in (report.overall, *large[:: max(len(large) - 1, 1)] * (len(large) > 1)):
        if flagged := share_of(group, "flagged"):
            whose = "Overall" if group is report.overall else f"At reviewer degree {group.name}"
            yield f"{whose}, the detector flags {_told(flagged)} reviews."


def _about_flagged(report: pb.AuditReport) -> Iterator[str]:
    right, wrong = report.confusion.true_positives, report.confusion.false_positives
    if right + wrong:
        genuine = f"{wrong:,} are genuine ({wrong / (right + wrong):.1%})"
        yield f"Of {right + wrong:,} flagged reviews with a label, {genuine}."
    yield (
        f"Only the {report.targets:,} flagged reviews were audited, so this audit cannot tell what "
        "the detector misses, and gives no miss rates. Audit all reviews for those."
    )


def _about_nodes(report: pb.AuditReport) -> Iterator[str]:
    overall = report.overall
    if report.undecided:
        yield f"{report.undecided:,} nodes have two top classes; with a label, they count as wrong."
    if not overall.HasField("error_rate"):
        yield "No audited node has a label, so this audit cannot tell which predictions are wrong."
        return
    wrong = pb.Share(
        count=overall.misclassified,
        total=overall.targets - overall.unlabelled,
        rate=overall.error_rate,
        interval=overall.error_interval,
    )
    yield f"The top class is wrong for {_told(wrong)} labelled nodes."
