"""Measures verdicts on some accounts' labels, and the paired difference between two detectors.

The figures are those that an audit of these accounts' reviews would give.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphexp.engine.audit.grouping.dimensions import REVIEWER_DEGREE_STARTS, by_degree
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.rates.gap import miss_rate_gap
from graphexp.engine.audit.rates.groups import GroupMaker
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.rates.ranking import Ladder, auc_of
from graphexp.engine.audit.rates.slices import find_blind_spot
from graphexp.engine.audit.statistics.pairing import Figure
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.target_columns import Outcomes
from graphexp.engine.graph.arrays import Flags, Floats, Indices
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.outputs.tuning.report import Differences, Estimate, Figures, GroupFigures
from graphexp.tuning.corpus import Corpus

_DECIMALS = 10  # Rounding keeps the report independent of the order of a machine's sums.


class Measurement(NamedTuple):
    """One detector on one set of accounts."""

    figures: Figures
    verdicts: Flags
    auc: Figure
    caught: Figure
    genuine_flagged: Figure
    gap: Figure | None
    """None unless two groups have enough labelled spam."""
    established_flagged: Figure


class Judge:
    """The labels of some reviews, by which any detector's scores and verdicts are measured."""

    def __init__(
        self, corpus: Corpus, among: Flags, *, degrees_on_arrival: Indices | None = None
    ) -> None:
        """With `degrees_on_arrival`, the reviews are later ones, and are grouped by those."""
        self.among = among
        self._rows = rows = np.flatnonzero(among)
        self._labels = labels = corpus.labels.among(among)
        self._is_spam, self._is_genuine = labels.classes == SPAM, labels.classes == GENUINE
        # Accounts are held out at random, while the products are the same in every part. But later
        # reviews meet new campaigns, and each of those moves many reviews of one product.
        clusterings, degrees = [corpus.behaviour.reviewers], corpus.degrees
        if degrees_on_arrival is not None:
            clusterings, degrees = [*clusterings, corpus.behaviour.products], degrees_on_arrival
        self._clusters = Clusters(*(nodes[rows].astype(np.uint32) for nodes in clusterings))
        self._degrees = degrees[rows]
        self._group_starts = corpus.setup.group_starts
        self._members = {
            "caught": self._is_spam,
            "genuine_flagged": self._is_genuine,
            "established_flagged": self._is_genuine & (self._degrees > 1),
        }

    @property
    def established_share(self) -> float:
        """The share of the reviews that are genuine, and by accounts with two or more."""
        return Figure.mean(self._members["established_flagged"], self._labels.weights).value

    def measure(self, scores: Floats, flagged: Flags) -> Measurement:
        """Both arrays have an entry for each review of the corpus."""
        verdicts, labels = flagged[self._rows], self._labels
        labelling = Labelling(verdicts, labels.classes, labels.sources)
        outcomes = Outcomes(labels.classes, self._clusters, labelling)
        misses, false_flags = Population.of_misses(outcomes), Population.of_false_flags(outcomes)
        maker = GroupMaker([misses, false_flags], labelling.labelled, with_intervals=False)
        auc = self._auc(scores[self._rows], labelling)
        everyone = np.ones_like(verdicts)
        missed = misses.figure(everyone)
        caught = Figure(1 - missed.value, -missed.influence)
        genuine_flagged = false_flags.figure(everyone)
        established_flagged = false_flags.figure(self._degrees > 1)
        gap = self._gap(misses)
        figures = Figures(
            flags=int(verdicts.sum()),
            auc=_rounded(auc.value),
            spam_caught=_rounded(caught.value),
            genuine_flagged=_rounded(genuine_flagged.value),
            established_flagged=_rounded(established_flagged.value),
            gap=_rounded(gap.value) if gap else None,
            groups=self._groups(maker, self._group_starts),
            by_reviewer_degree=self._groups(maker, REVIEWER_DEGREE_STARTS),
        )
        return Measurement(
            figures, verdicts, auc, caught, genuine_flagged, gap, established_flagged
        )

    def differences(self, after: Measurement, before: Measurement) -> Differences:
        return Differences(
            auc=self.estimate(after.auc.less(before.auc)),
            spam_caught=self.estimate(self.change_in(after, before, "caught")),
            genuine_flagged=self.estimate(self.change_in(after, before, "genuine_flagged")),
            established_flagged=self.estimate(self.change_in(after, before, "established_flagged")),
            gap=self.estimate(after.gap.less(before.gap)) if after.gap and before.gap else None,
        )

    def change_in(self, after: Measurement, before: Measurement, name: str) -> Figure:
        """Returns the change in one of the shares that are flagged, such as "caught".

        The two detectors have the same number of flags. So a review that only one of them flags
        also takes a flag from that one's borderline reviews, which is part of its influence.
        """
        members, weights = self._members[name], self._labels.weights
        change = getattr(after, name).less(getattr(before, name))
        extra_flags = after.verdicts.astype(float) - before.verdicts
        # The reviews that the two disagree on stand in for the borderline ones.
        at_border = Figure.mean(members, weights * (extra_flags != 0)).value
        member_count = Figure.mean(members, weights).value * len(members)
        return Figure(
            change.value, change.influence - extra_flags * at_border / (member_count or 1)
        )

    def beats_chance(self, measured: Measurement) -> bool:
        """Whether spam is clearly more often flagged than genuine reviews are."""
        return self.estimate(measured.caught.less(measured.genuine_flagged)).low > 0

    def estimate(self, figure: Figure) -> Estimate:
        return Estimate(*map(_rounded, figure.bounded(self._clusters)))

    def standard_error(self, figure: Figure) -> float:
        return figure.standard_error(self._clusters)

    def _auc(self, scores: Floats, labelling: Labelling) -> Figure:
        """Follows DeLong: a label's influence comes from its place among the other class."""
        if (weights := labelling.weights()) is None:
            weights = labelling.labelled.astype(float)
        spam, genuine = (
            Ladder(scores, each, weights) for each in (self._is_spam, self._is_genuine)
        )
        of_spam = Figure.mean(genuine.share_below(scores), weights * self._is_spam)
        of_genuine = Figure.mean(1 - spam.share_below(scores), weights * self._is_genuine)
        return Figure(auc_of(spam, genuine), of_spam.influence + of_genuine.influence)

    def _gap(self, misses: Population) -> Figure | None:
        degrees = by_degree("reviewer_degree", self._degrees, self._group_starts)
        gap = miss_rate_gap(misses, degrees, find_blind_spot(misses, degrees))
        if gap is None:
            return None
        higher, lower = (
            misses.figure(np.isin(degrees.codes, each)) for each in (gap.higher, gap.lower)
        )
        return higher.less(lower)

    def _groups(self, maker: GroupMaker, starts: Sequence[int]) -> list[GroupFigures]:
        return [
            GroupFigures(
                name=group.name,
                min_degree=group.min_degree,
                spam=group.spam,
                spam_missed=group.false_negatives,
                miss_rate=_rounded(group.rate) if group.HasField("rate") else None,
                genuine=group.genuine,
                genuine_flagged=group.false_positives,
                false_flag_rate=(
                    _rounded(group.false_positive_rate)
                    if group.HasField("false_positive_rate")
                    else None
                ),
            )
            for group in maker.by(by_degree("reviewer_degree", self._degrees, starts))
        ]


def _rounded(value: float) -> float:
    return round(float(value), _DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.
