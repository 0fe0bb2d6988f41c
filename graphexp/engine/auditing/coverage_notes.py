"""Says how the labels are spread, and which assumption the rates therefore rest on."""

from graphexp.common.formatting import counted, format_percent
from graphexp.common.nouns import Nouns
from graphexp.common.shares import counted_share
from graphexp.engine.auditing.labelling import (
    FLAGGED,
    LABEL_WEIGHT,
    LABELS,
    TARGETS,
    UNFLAGGED,
    VERDICTS,
    Labelling,
)
from graphexp.v1 import audit_pb2 as pb

_VERDICT_WORDS = {UNFLAGGED: "unflagged", FLAGGED: "flagged"}
_MOST_WEIGHT_IMBALANCE = 1.5


def label_coverage(labelling: Labelling, nouns: Nouns) -> pb.LabelCoverage:
    """Returns the report's account of the labels. There must be some."""
    unflagged, flagged = (counted_share(sums[LABELS], sums[TARGETS]) for sums in labelling.overall)
    sentences = []
    if labelling.treatment == pb.LABEL_TREATMENT_INSUFFICIENT:
        sentences.append(_what_cannot_be_told(labelling, nouns))
    elif labelling.treatment == pb.LABEL_TREATMENT_GIVEN_WEIGHTS:
        sentences.append(_about_given_weights(labelling, nouns))
    elif labelling.treatment == pb.LABEL_TREATMENT_REWEIGHTED:
        sentences.append(
            f"Labels cover {format_percent(flagged.rate)} of the flagged {nouns.target}s and "
            f"{format_percent(unflagged.rate)} of the others, so the rates are reweighted. That "
            f"assumes that within each verdict, the labelled {nouns.target}s are a random sample."
        )
        if skewed := [_VERDICT_WORDS[verdict] for verdict in VERDICTS if labelling.skewed[verdict]]:
            sentences.append(
                f"That is in doubt: among the {' and the '.join(skewed)} {nouns.target}s, the more "
                "and the less suspicious half are not labelled equally often. If you know how "
                "they were drawn, give a label_weight."
            )
    elif unlabelled := len(labelling.labelled) - labelling.label_count:
        sentences.append(left_out_note(unlabelled, nouns.target))
    return pb.LabelCoverage(
        flagged=flagged,
        unflagged=unflagged,
        treatment=labelling.treatment,
        note=" ".join(sentences),
    )


def left_out_note(unlabelled: int, noun: str) -> str:
    predicate = "has no label and is" if unlabelled == 1 else "have no label and are"
    return f"{counted(unlabelled, noun)} {predicate} left out of the error rates."


def _what_cannot_be_told(labelling: Labelling, nouns: Nouns) -> str:
    verdict = UNFLAGGED if labelling.unreached[UNFLAGGED] else FLAGGED
    word, sums = _VERDICT_WORDS[verdict], labelling.overall[verdict]
    targets = counted(int(sums[TARGETS]), f"{word} {nouns.target}")
    if sums[LABELS]:
        lack = f"Of the {targets}, only the more suspicious have labels"
    else:
        lack = f"None of the {targets} has a label"
    if labelling.unreached[FLAGGED]:
        untold = "No error rate can be told, nor the precision"
    else:
        untold = "No miss rate or false-flag rate can be told; the precision can"
    return f"{untold}. {lack}. To get the rates, label a random sample of the {word} ones."


def _about_given_weights(labelling: Labelling, nouns: Nouns) -> str:
    text = (
        f"Each label counts as many {nouns.target}s as its label_weight says. That assumes that "
        f"the labelled {nouns.target}s were drawn at random, each with a chance of 1 in its weight."
    )
    if not labelling.overall[:, TARGETS].all():
        return text
    covered = labelling.overall[:, LABEL_WEIGHT] / labelling.overall[:, TARGETS]
    if covered.max() > _MOST_WEIGHT_IMBALANCE * covered.min():
        text += (
            f" That is in doubt: the weights add up to {covered[FLAGGED]:.0%} of the flagged "
            f"{nouns.target}s and {covered[UNFLAGGED]:.0%} of the others. Check them."
        )
    return text
