"""Says what the rates rest on; or what the labels cannot tell, and how to get it."""

import numpy as np

from graphexp.common.formatting import counted, format_percent
from graphexp.common.nouns import Nouns
from graphexp.common.shares import counted_share
from graphexp.engine.audit.blockwise import count_of
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.statistics.estimator import (
    FLAGGED,
    MISS_RATE,
    PRECISION,
    UNFLAGGED,
    estimate,
)
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.v1 import audit_pb2 as pb


def label_coverage(
    labelling: Labelling, nouns: Nouns, *, flagged_only: bool = False
) -> pb.LabelCoverage:
    """Returns the report's account of the labels. There must be some."""
    cells, flags = labelling.overall, count_of(labelling.flagged)
    targets, labels = len(labelling.flagged), cells.labels.sum(axis=-1)
    coverage = pb.LabelCoverage(
        flagged=counted_share(labels[FLAGGED], flags),
        unflagged=counted_share(labels[UNFLAGGED], targets - flags),
        treatment=labelling.treatment,
        covered=counted_share(cells.covered.sum(), targets),
        covered_flags=counted_share(labelling.of_flags.overall.covered[FLAGGED], flags),
        sampled=labelling.sampled_count,
        disputed=labelling.sources.disputed,
    )
    if (lost := labelling.sources.lost_reviews) and coverage.covered.count < targets:
        sentences = [
            f"The store has lost the last verdicts of {counted(lost, 'removed review')}, and the "
            f"error rates cover {coverage.covered.count:,} of the {targets:,} reviews. Those that "
            "arrive from now on count, once they have complete labels or a sample."
        ]
    elif labelling.tells_error_rates:
        sentences = _what_rates_rest_on(coverage, labelling, nouns)
    else:
        sentences = [] if flagged_only else [_why_no_error_rates(coverage, labelling, nouns)]
        sentences += [
            _about_precision(coverage, labelling, nouns),
            _remedy(coverage, labelling, nouns),
        ]
    if labelling.sources.has_spent_samples:
        sentences.append(
            "Samples from before the detector changed are left out, since the spam that they found "
            "was removed before this one could judge it."
        )
    if coverage.disputed:
        disputed = counted(coverage.disputed, nouns.target)
        sentences.append(f"Sources disagree on {disputed}, and the later answer counts.")
    coverage.note = " ".join(filter(None, sentences))
    return coverage


def coverage_of_predictions(labelling: Labelling, nouns: Nouns) -> pb.LabelCoverage:
    """Returns the same for an audit of nodes that names no class, and so has no flags."""
    targets = len(labelling.labels)
    coverage = pb.LabelCoverage(
        treatment=labelling.treatment,
        covered=counted_share(labelling.overall.covered.sum(), targets),
        sampled=labelling.sampled_count,
    )
    if labelling.tells_error_rates:
        coverage.note = " ".join(_what_rates_rest_on(coverage, labelling, nouns))
        return coverage
    cause = "they are not known to be a random sample. If they are, build with --random-labels"
    if coverage.sampled:
        cause = "the sample does not reach every predicted class. Label more of it"
    coverage.note = (
        f"No error rate can be told. Labels cover {labelling.label_count:,} of "
        f"{counted(targets, nouns.target)}, and {cause}."
    )
    return coverage


def _what_rates_rest_on(
    coverage: pb.LabelCoverage, labelling: Labelling, nouns: Nouns
) -> list[str]:
    cells, covered, sentences = labelling.overall, coverage.covered, []
    drawn, own = int(cells.drawn_labels.sum()), int(cells.own_labels.sum())
    if drawn:
        sample = f"a random sample of {counted(drawn, nouns.target)}"
        others = f", and {counted(own, 'label')} from outside it" if own else ""
        sentences.append(f"The rates are estimated from {sample}{others}.")
    elif coverage.treatment == pb.LABEL_TREATMENT_GIVEN_WEIGHTS:
        return [
            f"The weights add up to {cells.own.sum():,.0f}, so the rates are about a larger set of "
            f"{nouns.target}s, from which these were drawn."
        ]
    elif unlabelled := int(cells.drawn_from.sum()):
        predicate = "has no label and is" if unlabelled == 1 else "have no label and are"
        sentences.append(
            f"{counted(unlabelled, nouns.target)} {predicate} left out of the error rates."
        )
    if covered.count < covered.total:
        sentences.append(
            f"The error rates cover {covered.count:,} of the {covered.total:,} {nouns.target}s, "
            "since the others have neither a sample nor complete labels."
        )
    if unused := int(cells.labels.sum()) - drawn - own:
        verb = "is" if unused == 1 else "are"
        sentences.append(
            f"{counted(unused, 'other label')} {verb} counted, but left out of the error rates."
        )
    if cells.labels[:, SPAM].any() and np.isnan(estimate(MISS_RATE, cells).rate):
        sentences.append(
            "The sample has too few labels here to tell a miss rate. Label more of it."
        )
    return sentences


def _why_no_error_rates(coverage: pb.LabelCoverage, labelling: Labelling, nouns: Nouns) -> str:
    flagged, unflagged = coverage.flagged, coverage.unflagged
    cause = "they are not known to be a random sample"
    if coverage.sampled:
        cause = "the sample does not reach both verdicts yet"
    elif not labelling.overall.labels[:, GENUINE].any():
        cause = f"all of them say {nouns.positive}"
    return (
        f"No miss rate or false-flag rate can be told. Labels cover {flagged.count:,} of "
        f"{counted(flagged.total, f'flagged {nouns.target}')} and {unflagged.count:,} of the "
        f"{unflagged.total:,} others, and {cause}."
    )


def _about_precision(coverage: pb.LabelCoverage, labelling: Labelling, nouns: Nouns) -> str:
    covered, flags = coverage.covered_flags, coverage.flagged
    if not np.isnan(estimate(PRECISION, labelling.of_flags.overall).rate):
        if covered.count == covered.total:
            return "The precision can."
        return f"The precision can, for {covered.count:,} of the flags."
    if not flags.count:
        return ""
    genuine, spam = labelling.overall.labels[FLAGGED] / flags.total
    ends = f"{format_percent(spam)} to {format_percent(1 - genuine)}"
    return f"The precision could be anything from {ends}."


def _remedy(coverage: pb.LabelCoverage, labelling: Labelling, nouns: Nouns) -> str:
    wanted = (
        f"unflagged {nouns.target}s"
        if coverage.flagged.rate == 1
        else f"{nouns.target}s of both verdicts"
    )
    remedy = f"To get the rates, label a random sample of the {wanted}"
    if coverage.sampled:
        return f"{remedy}."
    if not nouns.are_reviews:
        return f"{remedy}, and say so by building with --random-labels."
    remedy += ": in the console, or with --random-labels or Label(sampled=True)."
    if not labelling.overall.labels[:, GENUINE].any():
        remedy += " If a review without a label is genuine, give --unlabelled-genuine."
    return remedy
