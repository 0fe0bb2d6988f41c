"""Puts a report's numbers into plain sentences. Each says only what its counts show."""

from collections.abc import Iterator
from itertools import islice

from graphexp.common.convergence import convergence_warning
from graphexp.common.formatting import counted
from graphexp.engine.auditing.groups import share_of
from graphexp.engine.auditing.populations import MIN_REVIEWS
from graphexp.errors import quoted
from graphexp.v1 import audit_pb2 as pb

_MOST_SLICE_FINDINGS = 4
_NOTABLE_TIE_FACTOR = 1.5  # Ties get a finding if they flag this many times the share asked for.
_DEGREE_OWNERS = {"reviewer_degree": "the account", "product_degree": "the product"}


def write_findings(report: pb.AuditReport, *, expect_top_share: bool) -> list[str]:
    """Returns the findings, the most important first.

    Args:
        report: A report that is complete but for its findings.
        expect_top_share: Whether the share of the audited reviews that is flagged should be
            `report.options.top`, so that only ties can make it larger.
    """
    findings = []
    if warning := convergence_warning(report.snapshot):
        findings.append(warning)
    if expect_top_share:
        findings.extend(_about_ties(report))
    noun = "node" if report.by_degree else "review"
    if not report.targets:
        return [*findings, f"No {noun} matches the options, so there is nothing to report."]
    if report.by_degree:
        findings.extend(_about_predictions(report))
    elif report.options.flagged_only:
        findings.extend(_about_flagged_reviews_only(report))
    elif report.HasField("confusion"):
        findings.extend(_about_errors(report))
    else:
        findings.extend(_about_unlabelled_reviews(report))
    unlabelled = report.overall.unlabelled
    if 0 < unlabelled < report.targets:
        predicate = "has no label and is" if unlabelled == 1 else "have no label and are"
        findings.append(f"{counted(unlabelled, noun)} {predicate} left out of the error rates.")
    findings.append(
        f"Each {noun} is explained by a small tree. The distance between a tree's belief and the "
        f"whole graph's is {report.mean_distance:.3g} on average, and at most "
        f"{report.distances.p99:.3g} for 99% of the trees; 0 is a perfect match."
    )
    return findings


def _about_ties(report: pb.AuditReport) -> Iterator[str]:
    flag_rate, top_share = report.overall.flag_rate, report.options.top
    share_of_one_review = 1 / max(report.targets, 1)
    if flag_rate > _NOTABLE_TIE_FACTOR * top_share + share_of_one_review:
        yield (
            f"So many reviews tie at the threshold that {flag_rate:.1%} are flagged, instead of "
            f"the top {top_share:.1%}. Give a threshold, or a smaller top share."
        )


def _about_errors(report: pb.AuditReport) -> Iterator[str]:
    if report.HasField("blind_spot"):
        yield _about_blind_spot(report.blind_spot)
        yield from _about_regressions(report)
    elif report.HasField("miss_rate_gap"):
        yield (
            "The share of spam that is missed shows no clear rise with the account's number of "
            "reviews."
        )
    else:
        yield (
            "There is too little labelled spam to compare miss rates between accounts with few "
            "and with many reviews."
        )
    for error in ("false_negative", "false_positive"):
        if share := share_of(report.overall, error):
            yield f"Overall, {_detector_errs(error, share)}."
    if miss_count := report.confusion.false_negatives:
        yield (
            f"Of the {counted(miss_count, 'missed spam review')}, "
            f"{report.misses.by_account_history:,} would reach the threshold without the evidence "
            f"from the account's other reviews. For {report.misses.by_review_only:,} of the "
            "misses, the review's own prior alone explains the belief."
        )
    yield from islice(_about_slices(report), _MOST_SLICE_FINDINGS)


def _about_blind_spot(blind_spot: pb.Slice) -> str:
    (condition,) = blind_spot.conditions
    others = blind_spot.outside
    return (
        "Blind spot: spam from prolific reviewers goes unflagged more often. From accounts with "
        f"{condition.value.removesuffix('+')} or more reviews, "
        f"{_detector_errs(blind_spot.error, blind_spot.inside)}. From the other accounts, it "
        f"misses {others.count:,} of {others.total:,} {_rate_in_brackets(others)}."
    )


def _about_regressions(report: pb.AuditReport) -> Iterator[str]:
    """Warns where the reviewer's degree has opposite weights among all reviews and among spam."""
    among_all = _reviewer_degree_weight(report, population="all")
    among_spam = _reviewer_degree_weight(report, population="spam")
    if among_all < 0 < among_spam:
        yield (
            "A regression over all reviews hides this blind spot, because active accounts post "
            "less spam to begin with. It gives the account's number of reviews a weight of "
            f"{among_all:+.2f}, as if more reviews meant fewer misses. Among spam reviews alone, "
            f"the weight is {among_spam:+.2f}."
        )


def _reviewer_degree_weight(report: pb.AuditReport, population: str) -> float:
    """Returns the weight in the regression of misses, or 0 if that regression was left out."""
    for regression in report.regressions:
        if regression.outcome == "false_negative" and regression.population == population:
            weights = {weight.feature: weight.weight for weight in regression.weights}
            return weights["reviewer_degree"]
    return 0.0


def _about_slices(report: pb.AuditReport) -> Iterator[str]:
    """Yields one sentence per column and kind of error. The report's table has every slice."""
    covered_topics = set()
    if report.HasField("blind_spot"):
        covered_topics.add(("false_negative", "reviewer_degree"))
    for found in report.slices:
        topics = {(found.error, condition.column) for condition in found.conditions}
        if topics & covered_topics:
            continue
        covered_topics |= topics
        where = " and ".join(
            _condition_text(condition.column, condition.value) for condition in found.conditions
        )
        yield (
            f"Where {where}, {_detector_errs(found.error, found.inside)}, "
            f"against {found.outside.rate:.1%} elsewhere."
        )


def _about_unlabelled_reviews(report: pb.AuditReport) -> Iterator[str]:
    yield (
        "No audited review has a label, so this audit cannot tell which flags are wrong or which "
        "spam is missed. To get error rates, build the snapshot with labels."
    )
    if flagged := share_of(report.overall, "flagged"):
        yield f"Overall, the detector flags {_share_text(flagged, 'review')}."
    large_groups = [group for group in report.by_reviewer_degree if group.targets >= MIN_REVIEWS]
    if len(large_groups) < 2:
        return
    for group in (large_groups[0], large_groups[-1]):
        if flagged := share_of(group, "flagged"):
            where = _condition_text("reviewer_degree", group.name)
            yield f"Where {where}, the detector flags {_share_text(flagged, 'review')}."


def _about_flagged_reviews_only(report: pb.AuditReport) -> Iterator[str]:
    genuine = report.confusion.false_positives
    labelled = report.confusion.true_positives + genuine
    if labelled:
        yield (
            f"Of {labelled:,} flagged reviews with a label, {genuine:,} are genuine "
            f"({genuine / labelled:.1%})."
        )
    yield (
        f"Only the {report.targets:,} flagged reviews were audited, so this audit cannot tell what "
        "the detector misses. To get miss rates, audit all reviews."
    )


def _about_predictions(report: pb.AuditReport) -> Iterator[str]:
    overall = report.overall
    if report.undecided:
        yield (
            f"For {counted(report.undecided, 'node')}, two classes tie for the highest belief. "
            "Such a node counts as wrong if it has a label."
        )
    if not overall.HasField("error_rate"):
        yield "No audited node has a label, so this audit cannot tell which predictions are wrong."
        return
    wrong = pb.Share(
        count=overall.misclassified,
        total=overall.targets - overall.unlabelled,
        rate=overall.error_rate,
        interval=overall.error_interval,
    )
    yield f"The predicted class is wrong for {_share_text(wrong, 'labelled node')}."


def _detector_errs(error: str, share: pb.Share) -> str:
    """Returns a clause such as "the detector misses 3 of 10 spam reviews (30.0%, ...)"."""
    if error == "false_negative":
        return f"the detector misses {_share_text(share, 'spam review')}"
    return f"the detector flags {_share_text(share, 'genuine review')}"


def _share_text(share: pb.Share, noun: str) -> str:
    return f"{share.count:,} of {counted(share.total, noun)} {_rate_in_brackets(share)}"


def _rate_in_brackets(share: pb.Share) -> str:
    # The audit page finds this bracket by the words "95% interval", and dims it.
    interval = f"95% interval {share.interval.low:.1%} to {share.interval.high:.1%}"
    return f"({share.rate:.1%}, {interval})"


def _condition_text(column: str, value: str) -> str:
    """Returns a clause such as "the account has 3-5 reviews" or "city is 'Rome'"."""
    if column not in _DEGREE_OWNERS:
        return f"{column} is {quoted(value)}"
    noun = "review" if value == "1" else "reviews"
    return f"{_DEGREE_OWNERS[column]} has {value} {noun}"
