"""What each label stands for, where a team has labelled some targets more often than others.

Most teams label what was flagged, and little else. Counting such labels once each would hide the
misses. So the labels' coverage is compared between the two verdicts, and evened out if it differs.
"""

import math
from functools import cached_property

import numpy as np

from graphexp.engine.auditing.blockwise import (
    Column,
    Derived,
    blocks_of,
    selected,
    sums_by_group,
)
from graphexp.engine.auditing.dimensions import Codes, one_group
from graphexp.engine.auditing.uncertainty import Z_95
from graphexp.engine.model import scratch
from graphexp.engine.model.arrays import Flags, Floats, Ints
from graphexp.v1 import audit_pb2 as pb

UNFLAGGED, FLAGGED = VERDICTS = range(2)
# A *coverage* has the shape (..., verdicts, sums). These are its sums.
TARGETS, LABELS, LABEL_WEIGHT = COVERAGE_SUMS = range(3)

_LEAST_UNEVEN_RATIO = 1.01  # Closer coverages would move no rate by more than a quarter point.
_LEAST_EXPECTED_LABELS = 8  # With this many expected, none at all is no accident.
_SKEW_RATIO, _SKEW_Z = 1.5, 3.0


class Labelling:
    """The labels of some targets, and what the rates make of them.

    Attributes:
        treatment: As in `LabelCoverage`.
        given_weights: (targets,), or None if every label's weight is 1.
        overall: The coverage of all the targets.
        unreached: For each verdict, whether the labels leave all or a whole part of it out.
        skewed: For each verdict, whether its more and its less suspicious half differ in coverage.
    """

    def __init__(
        self,
        flagged: Flags,
        labelled: Flags,
        weights: Floats | None = None,
        scores: Column | None = None,
        *,
        scores_decide: bool = False,
    ) -> None:
        """Compares the coverages.

        Args:
            flagged: (targets,): the verdicts.
            labelled: (targets,)
            weights: (targets,): the weights that the user gave, which count where there is a label.
            scores: (targets,): how suspicious each target is.
            scores_decide: Whether the verdicts come from those scores, so that a team may have
                labelled down to some score and no further.
        """
        self.flagged, self.labelled = flagged, labelled
        has_weights = weights is not None and any(
            (has_label & (weight != 1)).any() for has_label, weight in blocks_of(labelled, weights)
        )
        self.given_weights = weights if has_weights else None
        (self.overall,) = self.coverage(one_group(len(flagged)), group_count=1)
        targets, labels = self.overall[:, TARGETS], self.overall[:, LABELS]
        self.unreached = (targets > 0) & (labels == 0)
        self.skewed = np.zeros(len(VERDICTS), np.bool_)
        is_uneven = _differ(labels, targets, least_ratio=_LEAST_UNEVEN_RATIO, least_z=Z_95)
        if scores is not None and (is_uneven or self.unreached.any()):
            self._check_spread_over_scores(scores, scores_decide=scores_decide)

        self.treatment: pb.LabelTreatment.ValueType
        if not labels.any():
            self.treatment = pb.LABEL_TREATMENT_UNSPECIFIED
        elif self.unreached.any():
            self.treatment = pb.LABEL_TREATMENT_INSUFFICIENT
        elif has_weights:
            self.treatment = pb.LABEL_TREATMENT_GIVEN_WEIGHTS
        elif is_uneven:
            self.treatment = pb.LABEL_TREATMENT_REWEIGHTED
        else:
            self.treatment = pb.LABEL_TREATMENT_COUNTED

    @property
    def is_weighted(self) -> bool:
        return self.given_weights is not None or self.treatment == pb.LABEL_TREATMENT_REWEIGHTED

    @property
    def label_count(self) -> int:
        return int(self.overall[:, LABELS].sum())

    @property
    def tells_error_rates(self) -> bool:
        return bool(self.overall[:, LABELS].any() and not self.unreached.any())

    def coverage(self, codes: Column, group_count: int) -> Floats:
        """Returns the coverage of each group. `codes` has each target's group."""
        shape = (group_count, len(VERDICTS), 2)
        cells = Derived(_coverage_cells, codes, self.flagged, self.labelled)
        counts = sums_by_group(cells, math.prod(shape)).reshape(shape)
        weights = counts
        if self.given_weights is not None:
            weights = sums_by_group(cells, math.prod(shape), self.given_weights).reshape(shape)
        return np.stack([counts.sum(axis=-1), counts[..., 1], weights[..., 1]], -1, dtype=float)

    def factors(self, coverage: Floats) -> Floats:
        """Returns by how much a label's given weight is scaled up, for each group and verdict."""
        if self.treatment != pb.LABEL_TREATMENT_REWEIGHTED:
            return np.ones(coverage.shape[:-1])
        return self._per_label(coverage, TARGETS)

    def usual_weights(self, coverage: Floats) -> Floats:
        """Returns what a further label would weigh, for each group and verdict."""
        return self.factors(coverage) * self._per_label(coverage, LABEL_WEIGHT)

    def weights(self, codes: Codes | None = None) -> Floats | None:
        """Returns each target's weight in the overall rates, or else in those of its own group.

        None means 1 for all. The weight of a target without a label means nothing.
        """
        if self.treatment != pb.LABEL_TREATMENT_REWEIGHTED:
            return self.given_weights
        if codes is None:
            return self._overall_weights
        factors = self.factors(self.coverage(codes, int(codes.max()) + 1))
        return scratch.by_blocks(
            lambda code, flag: factors[code, flag.astype(np.intp)], codes, self.flagged
        )

    @cached_property
    def _overall_weights(self) -> Floats:
        factors = self.factors(self.overall)
        return scratch.by_blocks(lambda flag: factors[flag.astype(np.intp)], self.flagged)

    def _per_label(self, coverage: Floats, summed: int) -> Floats:
        """Divides a sum by the labels. Where a group has none, all the targets stand in for it."""
        overall = np.maximum(self.overall[:, summed], self.overall[:, LABELS] == 0)
        overall = overall / np.maximum(self.overall[:, LABELS], 1)
        labels = coverage[..., LABELS]
        return np.where(labels > 0, coverage[..., summed] / np.maximum(labels, 1), overall)

    def _check_spread_over_scores(self, scores: Column, *, scores_decide: bool) -> None:
        for verdict in VERDICTS:
            target_count, label_count = self.overall[verdict, [TARGETS, LABELS]]
            if label_count in (0, target_count):
                continue
            targets, labels = self._counts_by_suspicion(scores, verdict)
            expects_labels = label_count / target_count * targets[0] >= _LEAST_EXPECTED_LABELS
            if scores_decide and expects_labels and not labels[0]:
                self.unreached[verdict] = True
            halves = [np.array([counts[:2].sum(), counts[2]]) for counts in (labels, targets)]
            self.skewed[verdict] = _differ(halves[0], halves[1], _SKEW_RATIO, _SKEW_Z)

    def _counts_by_suspicion(self, scores: Column, verdict: int) -> tuple[Floats, Floats]:
        """Counts a verdict's targets and labels: to its first quartile, its median, and above."""
        has_verdict = Derived(lambda flagged: flagged == bool(verdict), self.flagged)
        ascending = selected(scores, has_verdict)
        ascending.sort()
        last = len(ascending) - 1
        quartile, median = ascending[last // 4], ascending[last // 2]
        ranges = Derived(
            lambda score: (score > quartile).astype(np.int8) + (score > median), scores
        )
        coverage = self.coverage(ranges, group_count=3)[:, verdict]
        return coverage[:, TARGETS], coverage[:, LABELS]


def _coverage_cells(codes: Codes, flagged: Flags, labelled: Flags) -> Ints:
    """Returns each target's place in an array of (groups, verdicts, without a label or with)."""
    within_group = 2 * flagged.astype(np.int8) + labelled
    return codes.astype(np.intp) * (2 * len(VERDICTS)) + within_group


def _differ(labels: Floats, targets: Floats, least_ratio: float, least_z: float) -> bool:
    """Says whether two shares of labelled targets differ by enough, and by more than chance."""
    if not targets.all():
        return False
    low, high = sorted(labels / targets)
    pooled = labels.sum() / targets.sum()
    deviation = math.sqrt(pooled * (1 - pooled) * (1 / targets).sum())
    return bool(high > least_ratio * low and high - low > least_z * deviation)
