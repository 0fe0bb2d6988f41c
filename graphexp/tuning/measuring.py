"""Measures verdicts on some accounts' labels, and the paired difference between two detectors.

The figures are those that an audit of these accounts' reviews would give.
"""

from typing import Literal, NamedTuple

import numpy as np

from graphexp.engine.audit.grouping.dimensions import Dimension, by_degree
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.rates.groups import groups_by
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.rates.ranking import SortedScores
from graphexp.engine.audit.slices.blind_spot import MissesByDegree
from graphexp.engine.audit.statistics.estimator import FALSE_FLAG_RATE, MISS_RATE
from graphexp.engine.audit.statistics.pairing import Figure
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.graph.arrays import Flags, Floats, Indices
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.outputs.tuning.report import Differences, Estimate, Figures, GroupFigures
from graphexp.tuning.corpus import Corpus
from graphexp.v1 import audit_pb2 as pb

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
        clusterings, degrees = [corpus.accounts], corpus.degrees
        if degrees_on_arrival is not None:
            clusterings.append(corpus.evidence.behaviour.linked["product"])
            degrees = degrees_on_arrival
        self.clusters = Clusters(*(nodes[rows].astype(np.uint32) for nodes in clusterings))
        self._degrees = degrees[rows]
        self._groups = by_degree("reviewer_degree", self._degrees, corpus.setup.group_starts)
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
        misses, false_flags = populations = [
            Population(rate, labelling, self.clusters) for rate in (MISS_RATE, FALSE_FLAG_RATE)
        ]

        def groups(degrees: Dimension) -> list[GroupFigures]:
            found = groups_by(degrees, populations, labelling.labelled, with_intervals=False)
            return list(map(_group_figures, found))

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
            groups=groups(self._groups),
            by_reviewer_degree=groups(by_degree("reviewer_degree", self._degrees)),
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
        return Estimate(*map(_rounded, figure.bounded(self.clusters)))

    def _auc(self, scores: Floats, labelling: Labelling) -> Figure:
        """Follows DeLong: a label's influence comes from its place among the other class."""
        weights = labelling.weights.astype(float)
        spam = SortedScores(scores, self._is_spam, weights)
        genuine = SortedScores(scores, self._is_genuine, weights)
        of_spam = Figure.mean(genuine.share_below(scores), weights * self._is_spam)
        of_genuine = Figure.mean(1 - spam.share_below(scores), weights * self._is_genuine)
        return Figure(of_spam.value, of_spam.influence + of_genuine.influence)

    def _gap(self, misses: Population) -> Figure | None:
        gap = MissesByDegree(misses, self._groups).gap
        if gap is None:
            return None
        higher = misses.figure(np.isin(self._groups.codes, gap.higher))
        return higher.less(misses.figure(np.isin(self._groups.codes, gap.lower)))


def _group_figures(group: pb.Group) -> GroupFigures:
    def rate(field: Literal["rate", "false_positive_rate"]) -> float | None:
        return _rounded(getattr(group, field)) if group.HasField(field) else None

    return GroupFigures(
        name=group.name,
        min_degree=group.min_degree,
        spam=group.spam,
        spam_missed=group.false_negatives,
        miss_rate=rate("rate"),
        genuine=group.genuine,
        genuine_flagged=group.false_positives,
        false_flag_rate=rate("false_positive_rate"),
    )


def _rounded(value: float) -> float:
    return round(float(value), _DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.
