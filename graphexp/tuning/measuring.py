"""Measures verdicts on some accounts' labels, and the paired difference between two detectors.

Each figure comes with every review's *influence* on it. Two detectors' influences on the same ones
largely cancel, which is what makes a paired interval narrow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphexp.engine.auditing.dimensions import REVIEWER_DEGREE_STARTS, by_degree
from graphexp.engine.auditing.pairing import clustered_variance
from graphexp.engine.auditing.uncertainty import Z_95
from graphexp.engine.model.arrays import Flags, Floats, Indices
from graphexp.outputs.tuning.report import Differences, Estimate, Figures, GroupFigures
from graphexp.tuning.corpus import Corpus

_DECIMALS = 10  # Rounding keeps the report independent of the order of a machine's sums.


class Figure(NamedTuple):
    value: float
    influence: Floats

    def less(self, other: "Figure") -> "Figure":
        return Figure(self.value - other.value, self.influence - other.influence)


class Measurement(NamedTuple):
    """One detector on one set of accounts."""

    figures: Figures
    verdicts: Flags
    auc: Figure
    caught: Figure
    genuine_flagged: Figure
    gap: Figure
    established_flagged: Figure


class Judge:
    """The labels of some reviews, by which any detector's scores and verdicts are measured."""

    def __init__(
        self, corpus: Corpus, among: Flags, *, degrees_on_arrival: Indices | None = None
    ) -> None:
        """With `degrees_on_arrival`, the reviews are later ones, and are grouped by those."""
        self.among = among
        self._rows = rows = np.flatnonzero(among)
        self._weights = corpus.labels.weights[rows]
        is_labelled = self._weights > 0
        self._is_spam = is_labelled & corpus.labels.is_spam[rows]
        self._is_genuine = is_labelled & ~self._is_spam
        # Accounts are held out at random, while the products are the same in every part. But later
        # reviews meet new campaigns, and each of those moves many reviews of one product.
        clusterings, degrees = [corpus.behaviour.reviewers], corpus.degrees
        if degrees_on_arrival is not None:
            clusterings, degrees = [*clusterings, corpus.behaviour.products], degrees_on_arrival
        self._clusters = [nodes[rows].astype(np.int64) for nodes in clusterings]
        self._degrees = degrees[rows]
        self._group_starts = corpus.setup.group_starts
        self._is_established = self._is_genuine & (self._degrees > 1)

    @property
    def established_share(self) -> float:
        """The share of the reviews that are genuine, and by accounts with two or more."""
        return float(np.average(self._is_established, weights=self._weights))

    def measure(self, scores: Floats, flagged: Flags) -> Measurement:
        """Both arrays have an entry for each review of the corpus."""
        verdicts = flagged[self._rows]
        auc = self._auc(scores[self._rows])
        caught = self._rate(verdicts, self._is_spam)
        genuine_flagged = self._rate(verdicts, self._is_genuine)
        established_flagged = self._rate(verdicts, self._is_established)
        gap = self._gap(verdicts)
        figures = Figures(
            flags=int(verdicts.sum()),
            auc=_rounded(auc.value),
            spam_caught=_rounded(caught.value),
            genuine_flagged=_rounded(genuine_flagged.value),
            established_flagged=_rounded(established_flagged.value),
            gap=_rounded(gap.value),
            groups=self._groups(verdicts, self._group_starts),
            by_reviewer_degree=self._groups(verdicts, REVIEWER_DEGREE_STARTS),
        )
        return Measurement(
            figures, verdicts, auc, caught, genuine_flagged, gap, established_flagged
        )

    def differences(self, after: Measurement, before: Measurement) -> Differences:
        spam_caught, genuine_flagged = self.changes_in_flags(after, before)
        return Differences(
            auc=self.estimate(after.auc.less(before.auc)),
            spam_caught=self.estimate(spam_caught),
            genuine_flagged=self.estimate(genuine_flagged),
            established_flagged=self.estimate(
                after.established_flagged.less(before.established_flagged)
            ),
            gap=self.estimate(after.gap.less(before.gap)),
        )

    def changes_in_flags(self, after: Measurement, before: Measurement) -> tuple[Figure, Figure]:
        """Returns the changes in the spam caught and in the genuine reviews flagged.

        The two detectors have the same number of flags. So a review that only one of them flags
        also takes a flag from that one's borderline reviews, which is part of its influence.
        """
        extra_flags = after.verdicts.astype(float) - before.verdicts
        changes = []
        for change, members in (
            (after.caught.less(before.caught), self._is_spam),
            (after.genuine_flagged.less(before.genuine_flagged), self._is_genuine),
        ):
            # The reviews that the two disagree on stand in for the borderline ones.
            at_border = self._rate(members, extra_flags != 0).value
            member_count = np.average(members, weights=self._weights) * len(members)
            displaced = extra_flags * at_border / member_count
            changes.append(Figure(change.value, change.influence - displaced))
        return changes[0], changes[1]

    def beats_chance(self, measured: Measurement) -> bool:
        """Whether spam is clearly more often flagged than genuine reviews are."""
        return self.estimate(measured.caught.less(measured.genuine_flagged)).low > 0

    def estimate(self, figure: Figure) -> Estimate:
        """Adds the 95% interval, allowing for the reviews of one cluster being alike."""
        radius = Z_95 * self.standard_error(figure)
        return Estimate(
            *map(_rounded, (figure.value, figure.value - radius, figure.value + radius))
        )

    def standard_error(self, figure: Figure) -> float:
        by_review = float((figure.influence**2).sum())
        return math.sqrt(clustered_variance(figure.influence, self._clusters, by_review))

    def _rate(self, values: Flags | Floats, members: Flags) -> Figure:
        """Returns the weighted mean among the members; 0 if there are none."""
        shares = self._weights * members
        shares /= shares.sum() or 1
        rate = float((shares * values).sum())
        return Figure(rate, shares * (values - rate))

    def _auc(self, scores: Floats) -> Figure:
        """Follows DeLong: a label's influence comes from its place among the other class."""
        _, ranks = np.unique(scores, return_inverse=True)
        below = []
        for members in (self._is_genuine, self._is_spam):
            at_rank = np.bincount(ranks, self._weights * members)
            below.append(((at_rank.cumsum() - at_rank / 2) / at_rank.sum())[ranks])
        genuine_below, spam_below = below
        of_spam = self._rate(genuine_below, self._is_spam)
        of_genuine = self._rate(1 - spam_below, self._is_genuine)
        return Figure(of_spam.value, of_spam.influence + of_genuine.influence)

    def _gap(self, verdicts: Flags) -> Figure:
        """Returns the highest less the lowest miss rate, among the groups that have spam."""
        codes = by_degree("", self._degrees, self._group_starts).codes
        groups = np.unique(codes[self._is_spam])
        rates = [self._rate(~verdicts, self._is_spam & (codes == group)) for group in groups]
        rates.sort(key=lambda rate: rate.value)
        return rates[-1].less(rates[0])

    def _groups(self, verdicts: Flags, starts: Sequence[int]) -> list[GroupFigures]:
        dimension = by_degree("", self._degrees, starts)
        shape = (len(starts), 2, 2)  # By group, by label, and by verdict.
        cells = np.ravel_multi_index((dimension.codes, self._is_spam, verdicts), shape)
        counts = (
            np.bincount(cells[self._weights > 0], minlength=math.prod(shape))
            .reshape(shape)
            .tolist()
        )
        weights = np.bincount(cells, self._weights, math.prod(shape)).reshape(shape)
        return [
            GroupFigures(
                name=name,
                min_degree=start,
                spam=sum(spam),
                spam_missed=spam[False],
                miss_rate=_share(spam_weights, of=False),
                genuine=sum(genuine),
                genuine_flagged=genuine[True],
                false_flag_rate=_share(genuine_weights, of=True),
            )
            for name, start, (genuine, spam), (genuine_weights, spam_weights) in zip(
                dimension.names, starts, counts, weights, strict=True
            )
        ]


def _share(weights_by_verdict: Floats, *, of: bool) -> float | None:
    total = weights_by_verdict.sum()
    return _rounded(weights_by_verdict[int(of)] / total) if total else None


def _rounded(value: float) -> float:
    return round(float(value), _DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.
