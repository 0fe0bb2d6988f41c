"""What each label stands for, where a team has labelled some targets more often than others.

Most teams label what was flagged, and little else. Counting such labels once each would hide the
misses. So the labels' coverage is compared between the two verdicts, and evened out if it differs.
"""

import math

import numpy as np

from graphexp.engine.auditing.dimensions import Codes
from graphexp.engine.auditing.uncertainty import Z_95
from graphexp.engine.model.arrays import Flags, Floats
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
        scores: Floats | None = None,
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
        has_weights = weights is not None and (weights[labelled] != 1).any()
        self.given_weights = weights if has_weights else None
        self._cells = 2 * flagged.astype(np.int32) + labelled
        (self.overall,) = self.coverage(np.zeros(len(flagged), np.int32), group_count=1)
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
    def tells_error_rates(self) -> bool:
        return bool(self.overall[:, LABELS].any() and not self.unreached.any())

    def coverage(self, codes: Codes, group_count: int) -> Floats:
        """Returns the coverage of each group. `codes` has each target's group."""
        shape = (group_count, len(VERDICTS), 2)
        cells = codes * (2 * len(VERDICTS)) + self._cells
        counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
        weights = counts
        if self.given_weights is not None:
            weights = np.bincount(cells, self.given_weights, math.prod(shape)).reshape(shape)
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
        verdicts = self.flagged.astype(np.intp)
        if codes is None:
            return self.factors(self.overall)[verdicts]
        return self.factors(self.coverage(codes, codes.max() + 1))[codes, verdicts]

    def _per_label(self, coverage: Floats, summed: int) -> Floats:
        """Divides a sum by the labels. Where a group has none, all the targets stand in for it."""
        overall = np.maximum(self.overall[:, summed], self.overall[:, LABELS] == 0)
        overall = overall / np.maximum(self.overall[:, LABELS], 1)
        labels = coverage[..., LABELS]
        return np.where(labels > 0, coverage[..., summed] / np.maximum(labels, 1), overall)

    def _check_spread_over_scores(self, scores: Floats, *, scores_decide: bool) -> None:
        for verdict in VERDICTS:
            rows = np.flatnonzero(self.flagged == verdict)
            labelled, of_verdict = self.labelled[rows], scores[rows]
            if labelled.all() or not labelled.any():
                continue
            quartile, median = np.quantile(of_verdict, [0.25, 0.5], method="lower")
            least_suspicious = labelled[of_verdict <= quartile]
            expects_labels = labelled.mean() * len(least_suspicious) >= _LEAST_EXPECTED_LABELS
            if scores_decide and expects_labels and not least_suspicious.any():
                self.unreached[verdict] = True
            halves = (of_verdict > median).astype(np.intp)
            labels = np.bincount(halves[labelled], minlength=2).astype(float)
            targets = np.bincount(halves, minlength=2).astype(float)
            self.skewed[verdict] = _differ(labels, targets, _SKEW_RATIO, _SKEW_Z)


def _differ(labels: Floats, targets: Floats, least_ratio: float, least_z: float) -> bool:
    """Says whether two shares of labelled targets differ by enough, and by more than chance."""
    if not targets.all():
        return False
    low, high = sorted(labels / targets)
    pooled = labels.sum() / targets.sum()
    deviation = math.sqrt(pooled * (1 - pooled) * (1 / targets).sum())
    return bool(high > least_ratio * low and high - low > least_z * deviation)
