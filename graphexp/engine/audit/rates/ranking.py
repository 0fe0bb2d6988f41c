"""How well a score ranks the targets, and what other thresholds would do."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from graphexp.common.shares import counted_share, put_share
from graphexp.engine.audit.blockwise import (
    Column,
    Derived,
    blocks_of,
    count_of,
    in_ascending_order,
    rows_where,
    selected,
    stored,
    sums_by_group,
)
from graphexp.engine.audit.grouping.dimensions import Dimension, paired, steps_reached
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.rates.groups import naming
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS
from graphexp.engine.audit.statistics.pairing import Figure
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.detector.threshold import log_cutoff
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.engine.inference.network import NO_CLASS
from graphexp.v1 import audit_pb2 as pb

# The report tries the thresholds that flag these shares of the targets.
_FLAGGED_SHARES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8)
_LABELS = len((NO_CLASS, GENUINE, SPAM))
_CLEAR_Z = 2.33  # A one-sided p-value of 0.01, as for the blind spot.
_DECIMALS = 12  # Rounding keeps the report independent of the order of a machine's sums.


class Scale(NamedTuple):
    """Translates between the scores that are ranked and the thresholds that a report gives."""

    threshold_of: Callable[[float], float]
    cutoff_of: Callable[[float], float]


LOG_BELIEFS = Scale(math.exp, log_cutoff)
PLAIN_SCORES = Scale(float, float)


class SortedScores:
    """Some targets' scores in ascending order, so that any cutoff costs a binary search."""

    def __init__(self, scores: Column, among: Column, weights: Floats | None) -> None:
        self._weight_before: Floats | None = None
        if weights is None:
            self.scores: Floats = selected(scores, among)
            self.scores.sort()
            self.weights: Floats = np.broadcast_to(1.0, len(self.scores))
        else:
            among = Derived(lambda is_in, weight: is_in & (weight > 0), among, weights)
            pairs = scratch.sorted_pairs(selected(scores, among), selected(weights, among))
            self.scores, self.weights = map(stored, pairs)
            self._weight_before = scratch.zeros(len(self.scores) + 1)
            np.cumsum(self.weights, out=self._weight_before[1:])
        self.total: float = self.weight_below(math.inf, or_tied=True)

    def weight_below(self, cutoffs: Any, *, or_tied: bool = False) -> Any:
        places = np.searchsorted(self.scores, cutoffs, "right" if or_tied else "left")
        return places.astype(float) if self._weight_before is None else self._weight_before[places]

    def share_below(self, scores: Floats) -> Floats:
        """Returns the share of the weight that each score outranks. A tie counts as half."""
        below, up_to = self.weight_below(scores), self.weight_below(scores, or_tied=True)
        return (below + up_to) / (2 * self.total)

    def mean_of(self, function: Callable[[Floats], Floats]) -> float:
        """Returns the weighted mean of a function of the scores."""
        blocks = blocks_of(self.scores, self.weights)
        return sum((function(scores) * weights).sum() for scores, weights in blocks) / self.total


class _Reach(NamedTuple):
    """How many of a group's targets reach each cutoff. Both are (labels, 1 + cutoffs).

    The labels start with NO_CLASS. The first column has all the targets, and the cutoffs ascend.
    """

    counts: Floats
    weights: Floats

    def group_at(self, place: int, audited: pb.Group, **names: Any) -> pb.Group:
        """Returns the counts and rates at a cutoff. It has the error rates that `audited` has."""
        unlabelled, genuine, spam = self.counts.astype(np.int64)
        group = pb.Group(unlabelled=unlabelled[0], **names)
        flagged = unlabelled[place] + genuine[place] + spam[place]
        put_share(group, "flagged", counted_share(flagged, audited.targets))
        group.spam, group.genuine = spam[0], genuine[0]
        group.false_negatives, group.false_positives = spam[0] - spam[place], genuine[place]
        _, genuine_weights, spam_weights = self.weights
        if audited.HasField("rate"):
            group.rate = (spam_weights[0] - spam_weights[place]) / spam_weights[0]
        if audited.HasField("false_positive_rate"):
            group.false_positive_rate = genuine_weights[place] / genuine_weights[0]
        return group


class Ranking:
    """The audited targets in the order of one score. Higher is more suspicious."""

    def __init__(self, scores: Column, labelling: Labelling) -> None:
        self._scores, self._labelling = scores, labelling
        self._ascending = in_ascending_order(scores)
        weights = None if labelling.is_counted else labelling.weights
        self._genuine, self._spam = (
            SortedScores(scores, Derived(partial(np.equal, label), labelling.labels), weights)
            for label in (GENUINE, SPAM)
        )

    def is_constant(self) -> bool:
        return self._ascending[0] == self._ascending[-1]

    def can_be_scored(self) -> bool:
        """Whether the labels support `ranker` and `average_precision`."""
        has_both_labels = self._spam.total > 0 and self._genuine.total > 0
        return has_both_labels and self._labelling.tells_error_rates

    def ranker(self, name: str) -> pb.Ranker:
        auc = self._spam.mean_of(self._genuine.share_below)
        return pb.Ranker(name=name, auc=round(auc, _DECIMALS), caught=self._caught())

    def average_precision(self) -> float:
        def precisions(cutoffs: Floats) -> Floats:
            right_flags = self._spam.total - self._spam.weight_below(cutoffs)
            wrong_flags = self._genuine.total - self._genuine.weight_below(cutoffs)
            return right_flags / (right_flags + wrong_flags)

        return round(self._spam.mean_of(precisions), _DECIMALS)

    def cutoff_for(self, flag_count: int) -> float:
        """Returns the highest score that flags at least this many targets, and at least one."""
        return float(self._ascending[-max(flag_count, 1)]) + 0.0  # That turns -0.0 into 0.0.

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
        thresholds = {audit_threshold}
        for share in _FLAGGED_SHARES:
            threshold = scale.threshold_of(self.cutoff_for(math.ceil(share * len(self._scores))))
            if not math.isclose(threshold, audit_threshold):
                thresholds.add(threshold)
        ascending = sorted(filter(math.isfinite, thresholds))
        cutoffs = [scale.cutoff_of(threshold) for threshold in ascending]
        of_all, by_degree = self._reach_of(cutoffs, degrees)
        points = []
        for place, threshold in enumerate(ascending, start=1):
            point = pb.ThresholdPoint(threshold=threshold)
            point.overall.CopyFrom(of_all.group_at(place, overall, name="all"))
            listed = getattr(point, f"by_{degrees.column}")
            for code, reach in enumerate(by_degree):
                listed.append(reach.group_at(place, groups[code], **naming(degrees, code)))
            points.append(point)
        return points[::-1]

    def _reach_of(self, cutoffs: list[float], dimension: Dimension) -> tuple[_Reach, list[_Reach]]:
        """Returns that of all the targets, and that of each group."""
        labelling = self._labelling
        shape = len(dimension.names), _LABELS, 1 + len(cutoffs)
        label_codes = Derived(lambda label: label - NO_CLASS, labelling.labels)
        levels = Derived(lambda scores: steps_reached(scores, cutoffs), self._scores)
        cells = paired(paired(dimension.codes, label_codes, shape[1]), levels, shape[2])

        def reaching(weights: Floats | None) -> Floats:
            by_level = sums_by_group(cells, math.prod(shape), weights).reshape(shape)
            return by_level[..., ::-1].cumsum(axis=-1)[..., ::-1]

        counts = in_all = in_groups = reaching(None)
        if not labelling.is_counted:
            in_all = reaching(labelling.weights)
            in_groups = reaching(labelling.weights_within(dimension.codes))
        of_all = _Reach(counts.sum(axis=0), in_all.sum(axis=0))
        return of_all, list(map(_Reach, counts, in_groups))

    def _caught(self) -> float:
        """Returns the share of the spam among as many top targets as the audit flags."""
        spam, (cutoff, share_of_ties) = self._spam, self._last_flags()
        spam_above = spam.total - spam.weight_below(cutoff, or_tied=True)
        spam_tied = spam.total - spam.weight_below(cutoff) - spam_above
        return round((spam_above + spam_tied * share_of_ties) / spam.total, _DECIMALS)

    def flags(self) -> Derived:
        """Returns 1 for as many top targets as the audit flags. Those that tie get a part each."""
        cutoff, share_of_ties = self._last_flags()
        return Derived(
            lambda score: (score > cutoff) + (score == cutoff) * share_of_ties, self._scores
        )

    def _last_flags(self) -> tuple[float, float]:
        """Returns the lowest score that is flagged, and the share of its targets that are."""
        flag_count = count_of(self._labelling.flagged)
        cutoff = self.cutoff_for(flag_count)
        first, end = (self._ascending.searchsorted(cutoff, side) for side in ("left", "right"))
        return cutoff, float((flag_count - (len(self._ascending) - end)) / (end - first))


def clearly_catches_more(
    scores: Column, other_scores: Column, labelling: Labelling, clusters: Clusters
) -> bool:
    """Says whether the first scores catch more spam with as many flags, beyond chance.

    Both are judged on the same labels, so only the spam that just one of them flags is noise.
    """
    spam = rows_where(
        Derived(
            lambda label, weight: (label == SPAM) & (weight > 0),
            labelling.labels,
            labelling.weights,
        )
    )
    if len(spam) < MIN_REVIEWS:
        return False
    first, other = (Ranking(each, labelling).flags()[spam] for each in (scores, other_scores))
    gain = Figure.mean(first - other, labelling.weights[spam])
    error = gain.standard_error(Clusters(*(nodes[spam] for nodes in clusters.nodes)))
    # One review is taken off, as a correction for continuity.
    return gain.value - 1 / len(spam) > _CLEAR_Z * error
