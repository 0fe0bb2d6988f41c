"""The findings about all the audited targets together. An empty one is left out."""

import shlex
from collections.abc import Iterator

from graphexp.common.detectors import GRAPH, OWN
from graphexp.common.formatting import capitalise, counted, format_percent, shorten
from graphexp.common.shares import degree_groups, share_of
from graphexp.engine.audit.report.findings.phrases import (
    Phrases,
    counted_share_text,
    estimated_share_text,
)
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS


def about_loss(words: Phrases) -> str:
    """Says so if the graph ranks clearly worse than the priors that the team gave it."""
    rankers, snapshot = words.report.rankers, words.report.snapshot
    prior = next((ranker for ranker in rankers if ranker.beats_beliefs), None)
    if prior is None:
        return ""
    if snapshot.centred:
        remedy = (
            "To let your score decide, build with `--column detector_score=NAME`; to weigh the "
            "graph less, run `graphexp tune`."
        )
    else:
        no_detector = " --no-detector" if snapshot.HasField("detector") else ""
        remedy = (
            "To keep ordinary neighbours from outvoting your score, run `graphexp build --base "
            f"SNAPSHOT --out SNAPSHOT{no_detector} --centred`."
        )
    return (
        "The graph ranks spam worse than the prior that you gave it: with as many flags, your "
        f"prior alone catches {format_percent(prior.caught)} of the spam, and the beliefs "
        f"{format_percent(rankers[0].caught)} (AUC {prior.auc:.3f} against {rankers[0].auc:.3f}). "
        f"{remedy}"
    )


def about_unscored(words: Phrases) -> str:
    report = words.report
    if not report.unscored:
        return ""
    spam = f" ({report.unscored_spam:,} of them labelled spam)" if report.unscored_spam else ""
    reviews = counted(report.unscored, "review")
    return (
        f"{capitalise(words.detector)} has no verdict on {reviews}{spam}. "
        "Such reviews are unscored: neither flagged nor passed, and in none of this audit's rates."
    )


def about_decisions(words: Phrases) -> str:
    moved = words.report.moved_by_decisions
    if not moved or words.has_own_detector:
        return ""
    return (
        "A review's own decision, or a later one, is no catch, so this audit judges "
        f"{counted(moved, 'review')} by another belief than the one that is served. The terms, the "
        "fragility and the worst cases leave such reviews out."
    )


def about_error_rates(words: Phrases) -> str:
    overall = words.report.overall
    sentences: list[str] = []
    for error in ("false_negative", "false_positive"):
        share = share_of(overall, error)
        if not share.HasField("rate"):
            continue
        subject = "It" if sentences else f"Overall, {words.detector}"
        sentences.append(f"{subject} {words.errs(error, share)}.")
    if overall.HasField("precision"):
        precision = format_percent(overall.precision)
        sentences.append(f"Of what it flags, {precision} is {words.nouns.positive}.")
    return " ".join(sentences)


def about_precision(words: Phrases) -> str:
    precision, nouns = share_of(words.report.overall, "precision"), words.nouns
    if not precision.HasField("rate"):
        return ""
    # Weights can apply to the flagged targets even where no error rate is told.
    if precision.rate == precision.count / precision.total:
        share = counted_share_text(precision, f"labelled flagged {nouns.target}")
    else:
        share = estimated_share_text(precision, f"flagged {nouns.target}")
    return f"The precision of {words.detector}: {share} are {nouns.positive}."


def about_flagged_only(words: Phrases) -> str:
    target = words.nouns.target
    flags = counted(words.report.overall.targets, f"flagged {target}")
    remedy = f"audit all {target}s"
    if words.report.unscored:
        remedy += ", with a verdict for those that it passes too"
    return (
        f"This audit covers only {flags}, so it cannot tell what {words.detector} misses. To get "
        f"miss rates, {remedy}."
    )


def about_unlabelled(words: Phrases) -> Iterator[str]:
    report, target = words.report, words.nouns.target
    yield (
        f"No audited {target} has a label, so this audit cannot tell which flags are wrong or what "
        "is missed. To get error rates, build the snapshot with labels."
    )
    flagged = counted_share_text(share_of(report.overall, "flagged"), target)
    finding = f"Overall, {words.detector} flags {flagged}."
    large_groups = [group for group in degree_groups(report) if group.targets >= MIN_REVIEWS]
    if len(large_groups) > 1:
        column = "reviewer_degree" if words.nouns.are_reviews else "degree"
        low, high = (
            f"{format_percent(group.flag_rate)} where {words.condition(column, group.name)}"
            for group in (large_groups[0], large_groups[-1])
        )
        finding += f" It flags {low}, and {high}."
    yield finding


def about_agreement(words: Phrases) -> str:
    if not words.has_own_detector:
        return ""
    everywhere = words.report.own_detector.agreement
    whose = "your" if words.report.detector == OWN else "that"
    if words.report.comparison.against == GRAPH:  # That has said how often they agree.
        if everywhere.count == everywhere.total:
            return ""
        return (
            f"Our explanation is about the graph, so where that disagrees with {words.detector}, "
            f"it is not {whose} detector's reason."
        )
    finding = (
        f"Our beliefs agree with {words.detector} on {format_percent(everywhere.rate)} of the "
        "audited reviews"
    )
    if differing := everywhere.total - everywhere.count:
        return (
            f"{finding}. For the {counted(differing, 'review')} where they differ, our "
            f"explanation is not {whose} detector's reason."
        )
    return f"{finding}."


def about_predictions(words: Phrases) -> Iterator[str]:
    """Yields the findings of an audit of nodes that has no positive class."""
    report = words.report
    if not report.by_class:
        yield "No audited node has a label, so this audit cannot tell which predictions are wrong."
    elif report.overall.HasField("error_rate"):
        yield _about_worst_class(words)
        noun = "node" if words.are_estimates else "labelled node"
        wrong = words.labelled_share(share_of(report.overall, "misclassified"), noun)
        yield f"Over all classes, the predicted class is wrong for {wrong}."
    yield report.label_coverage.note
    if report.undecided:
        yield (
            f"For {counted(report.undecided, 'node')}, two or more classes tie for the highest "
            "belief. Such a node counts as wrong if it has a label."
        )


def _about_worst_class(words: Phrases) -> str:
    """Names the class that is missed most often, of those with enough labels if any has."""
    by_class = words.report.by_class
    well_known = [group for group in by_class if group.targets >= MIN_REVIEWS]
    worst = max(well_known or by_class, key=lambda group: group.error_rate)
    if worst.error_rate <= words.report.overall.error_rate:
        return ""
    missed = words.labelled_share(share_of(worst, "misclassified"), f"{shorten(worst.name)} node")
    is_worst_of_all = all(group.error_rate <= worst.error_rate for group in by_class)
    rivals = "No class" if is_worst_of_all else f"No class with {MIN_REVIEWS} or more labels"
    return (
        f"The detector misses {missed}. {rivals} fares worse. To see which nodes it misses, give "
        f"--positive {shlex.quote(worst.name)}."
    )
