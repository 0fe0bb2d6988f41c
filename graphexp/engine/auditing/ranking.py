"""How well a score ranks the targets, and what other thresholds would do."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from graphexp.common.shares import counted_share, put_share
from graphexp.engine.auditing.dimensions import Dimension
from graphexp.engine.auditing.facts import NO_CLASS, Outcomes
from graphexp.engine.auditing.groups import naming
from graphexp.engine.model.arrays import Floats, Ints
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.engine.model.threshold import log_cutoff
from graphexp.v1 import audit_pb2 as pb

# The report tries the thresholds that flag these shares of the targets.
_FLAGGED_SHARES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8)
_DECIMALS = 12  # Rounding keeps the report independent of the order of a machine's sums.


class Scale(NamedTuple):
    """Translates between the scores that are ranked and the thresholds that a report gives."""

    threshold_of: Callable[[float], float]
    cutoff_of: Callable[[float], float]


LOG_BELIEFS = Scale(math.exp, log_cutoff)
PLAIN_SCORES = Scale(float, float)


class _Ladder:
    """Some targets' scores in ascending order, so that any cutoff costs a binary search."""

    def __init__(self, scores: Floats, weights: Floats | None) -> None:
        if weights is None:
            self.scores, self.weights = np.sort(scores), np.ones(len(scores))
        else:
            order = np.argsort(scores, kind="stable")
            self.scores, self.weights = scores[order], weights[order]
        self._weight_before = np.concatenate([[0], np.cumsum(self.weights)])
        self.total: float = self._weight_before[-1]

    def weight_below(self, cutoffs: Any, *, or_tied: bool = False) -> Any:
        places = np.searchsorted(self.scores, cutoffs, "right" if or_tied else "left")
        return self._weight_before[places]

    def count_from(self, cutoff: float) -> int:
        return len(self.scores) - int(np.searchsorted(self.scores, cutoff))


class _Ladders(NamedTuple):
    """A ladder for each label."""

    unlabelled: _Ladder
    genuine: _Ladder
    spam: _Ladder

    @classmethod
    def of(cls, scores: Floats, labels: NDArray[np.int16], weights: Floats | None) -> Self:
        def ladder(rows: Ints) -> _Ladder:
            return _Ladder(scores.take(rows), None if weights is None else weights.take(rows))

        return cls(*(ladder(np.flatnonzero(labels == one)) for one in (NO_CLASS, GENUINE, SPAM)))

    def group_at(self, cutoff: float, audited: pb.Group, **names: Any) -> pb.Group:
        """Returns the counts and rates at a cutoff. It has the error rates that `audited` has."""
        unlabelled, genuine, spam = self
        group = pb.Group(unlabelled=len(unlabelled.scores), **names)
        flagged = sum(ladder.count_from(cutoff) for ladder in self)
        put_share(group, "flagged", counted_share(flagged, audited.targets))
        group.spam, group.genuine = len(spam.scores), len(genuine.scores)
        group.false_negatives = group.spam - spam.count_from(cutoff)
        group.false_positives = genuine.count_from(cutoff)
        if audited.HasField("rate"):
            group.rate = spam.weight_below(cutoff) / spam.total
        if audited.HasField("false_positive_rate"):
            flagged_weight = genuine.total - genuine.weight_below(cutoff)
            group.false_positive_rate = flagged_weight / genuine.total
        return group


class Ranking:
    """The audited targets in the order of one score. Higher is more suspicious."""

    def __init__(self, scores: Floats, outcomes: Outcomes) -> None:
        self._scores, self._outcomes = scores, outcomes
        self._ladders = _Ladders.of(scores, outcomes.labels, outcomes.labelling.weights())

    def can_be_scored(self) -> bool:
        """Whether the labels support `ranker` and `average_precision`."""
        has_both_labels = self._ladders.spam.total > 0 and self._ladders.genuine.total > 0
        return has_both_labels and self._outcomes.labelling.tells_error_rates

    def ranker(self, name: str) -> pb.Ranker:
        _, genuine, spam = self._ladders
        # These have one entry per spam review. A tie counts as half in the AUC.
        below = genuine.weight_below(spam.scores)
        below_or_tied = genuine.weight_below(spam.scores, or_tied=True)
        auc = np.average(below + below_or_tied, weights=spam.weights) / (2 * genuine.total)
        return pb.Ranker(name=name, auc=round(auc, _DECIMALS), caught=self._caught())

    def average_precision(self) -> float:
        _, genuine, spam = self._ladders
        right_flags = spam.total - spam.weight_below(spam.scores)
        wrong_flags = genuine.total - genuine.weight_below(spam.scores)
        precisions = right_flags / (right_flags + wrong_flags)
        return round(np.average(precisions, weights=spam.weights), _DECIMALS)

    def cutoff_for(self, flag_count: int) -> float:
        """Returns the highest score that flags at least this many targets, and at least one."""
        place = -max(flag_count, 1)
        return float(np.partition(self._scores, place)[place])

    def rates_by_threshold(
        self,
        scale: Scale,
        audit_threshold: float,
        degrees: Dimension,
        overall: pb.Group,
        groups: Sequence[pb.Group],
    ) -> list[pb.ThresholdPoint]:
        """Returns the rates at the audit's own threshold and at some others, strictest first.

        `overall` and `groups`, which are those of `degrees`, hold the audit's own rates.
        """
        ascending = np.sort(self._scores)
        thresholds = {audit_threshold}
        for share in _FLAGGED_SHARES:
            threshold = scale.threshold_of(ascending[-math.ceil(share * len(ascending))])
            if not math.isclose(threshold, audit_threshold):
                thresholds.add(threshold)
        by_degree = self._ladders_by_group(degrees)
        points = []
        for threshold in sorted(filter(math.isfinite, thresholds), reverse=True):
            cutoff = scale.cutoff_of(threshold)
            point = pb.ThresholdPoint(threshold=threshold)
            point.overall.CopyFrom(self._ladders.group_at(cutoff, overall, name="all"))
            listed = getattr(point, f"by_{degrees.column}")
            for code, ladders in enumerate(by_degree):
                listed.append(ladders.group_at(cutoff, groups[code], **naming(degrees, code)))
            points.append(point)
        return points

    def _ladders_by_group(self, dimension: Dimension) -> list[_Ladders]:
        labels, weights = self._outcomes.labels, self._outcomes.labelling.weights(dimension.codes)
        by_group = []
        for code in range(len(dimension.names)):
            rows = np.flatnonzero(dimension.codes == code)
            of_group = None if weights is None else weights.take(rows)
            by_group.append(_Ladders.of(self._scores.take(rows), labels.take(rows), of_group))
        return by_group

    def _caught(self) -> float:
        """Returns the share of the spam among as many top targets as the audit flags."""
        flag_count, spam = int(self._outcomes.flagged.sum()), self._ladders.spam
        cutoff = self.cutoff_for(flag_count)
        above, tied = (self._scores > cutoff).sum(), (self._scores == cutoff).sum()
        spam_above = spam.total - spam.weight_below(cutoff, or_tied=True)
        spam_tied = spam.total - spam.weight_below(cutoff) - spam_above
        return round((spam_above + spam_tied * (flag_count - above) / tied) / spam.total, _DECIMALS)
