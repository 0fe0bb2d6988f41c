"""Decides which features a prior may be learned from."""

from collections.abc import Collection
from typing import NamedTuple

from graphexp.common.options import MAX_COLUMNS, MAX_ID_BYTES
from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR
from graphexp.engine.features import definitions
from graphexp.engine.graph.arrays import Singles
from graphexp.engine.live.review_rows import numeric_columns
from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.header import quoted_names
from graphexp.outputs.tuning.report import RefusedColumn
from graphexp.tuning.corpus import Corpus
from graphexp.tuning.leaks import describe_leak

_PRIOR_COLUMN = "prior"  # What --trust calls the given priors.


class Feature(NamedTuple):
    kind: str
    name: str

    def on_arrival(self, corpus: Corpus) -> Singles:
        """Returns each review's value when it came. Only a linked node's can have changed since."""
        values = corpus.linked_on_arrival.get(self.kind, {}).get(self.name)
        return self.of_reviews(corpus) if values is None else values

    def of_reviews(self, corpus: Corpus) -> Singles:
        evidence = corpus.evidence
        return evidence.behaviour.of_reviews(self.kind, evidence.learnable[self.kind][self.name])


SOLE_REVIEW = Feature("review", definitions.sole_review.name)
"""It only restates the account's number of reviews, but every review has it."""
# Where the reviews have times, the past features say the same without looking ahead.
_LOOKING_AHEAD = {
    Feature("review", definitions.rating_deviation.name),
    Feature("review", definitions.early_time_frame.name),
    *(Feature("product", each.name) for each in definitions.features_of("product")),
}


def usable_features(
    corpus: Corpus, ignore: Collection[str], trust: Collection[str]
) -> tuple[list[Feature], list[RefusedColumn]]:
    """Returns the features, and the columns that give the label away.

    The labels of the held-out accounts have no say in this either.
    """
    columns = list(numeric_columns(corpus.reviews))
    _check_names("--ignore", ignore, columns)
    _check_names("--trust", trust, [*columns, _PRIOR_COLUMN])
    wanted = [name for name in columns if name not in ignore]
    if len(wanted) > MAX_COLUMNS or any(len(name.encode()) > MAX_ID_BYTES for name in wanted):
        raise InputError(
            f"A detector can learn from {MAX_COLUMNS} numeric columns, with names of up to "
            f"{MAX_ID_BYTES} bytes. Leave some of the {len(wanted)} out with --ignore."
        )
    rows = corpus.labels.trained_on

    def leak_in(feature: Feature) -> str:
        return describe_leak(feature.of_reviews(corpus)[rows], corpus.labels.is_spam[rows])

    features, refused = [], []
    learnable = corpus.evidence.learnable
    unwanted = {SOLE_REVIEW, Feature("review", definitions.hindsight.name)}
    if corpus.days is not None:
        unwanted |= _LOOKING_AHEAD
    for feature in (Feature(kind, name) for kind in learnable for name in learnable[kind]):
        if feature in unwanted:
            continue
        if feature.name.startswith(COLUMN_PREFIX):
            column = feature.name.removeprefix(COLUMN_PREFIX)
            if column in ignore:
                continue
            if column not in trust and (leak := leak_in(feature)):
                refused.append(RefusedColumn(column, leak))
                continue
        elif feature.name == GIVEN_PRIOR and _PRIOR_COLUMN not in trust:
            _refuse_leaking_priors(feature.kind, leak_in(feature))
        features.append(feature)
    if not any(feature.kind == "review" for feature in features):
        features.append(SOLE_REVIEW)  # A learned prior needs one of the review's own.
    return features, refused


def _refuse_leaking_priors(kind: str, leak: str) -> None:
    """These cannot just be left out, since the current detector runs on them too."""
    if leak:
        raise InputError(
            f"The given prior of the {kind}s gives the label away: {leak}. Build without it, by "
            "--column prior=. If it is known before the label is, give --trust prior."
        )


def _check_names(flag: str, names: Collection[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            choices = f"choose from {quoted_names(known)}" if known else "it has none at all"
            raise InputError(
                f"{flag} names {quoted(name)}, which is no numeric column of the snapshot; "
                f"{choices}. Correct it, or leave it out."
            )
