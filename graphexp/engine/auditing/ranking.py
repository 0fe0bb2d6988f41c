"""How well the spam belief ranks the reviews, and what other thresholds would do."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.auditing.dimensions import Dimension
from graphexp.engine.auditing.facts import NO_CLASS, ReviewFacts
from graphexp.engine.auditing.groups import (
    LABEL_ORDER,
    OUTCOME_COUNT,
    group_without_intervals,
    naming_fields,
)
from graphexp.engine.model.arrays import Floats
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.engine.model.threshold import log_cutoff
from graphexp.v1 import audit_pb2 as pb

# The report tries the thresholds that flag these shares of the reviews.
_FLAGGED_SHARES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8)


class RankingScores(NamedTuple):
    auc: float
    average_precision: float


class Ranking:
    """The reviews' spam beliefs, sorted once, so that any threshold costs a few binary searches."""

    def __init__(self, facts: ReviewFacts, reviewer_degrees: Dimension) -> None:
        self._reviewer_degrees = reviewer_degrees
        self._all_log_beliefs = np.sort(facts.spam_log_beliefs)
        # A cell holds the reviews of one degree group that have one label. The cells go by degree
        # group, and within it in LABEL_ORDER.
        label_count = len(LABEL_ORDER)
        cells = (reviewer_degrees.codes * label_count + facts.labels - NO_CLASS).astype(np.uint8)
        cell_sizes = np.bincount(cells, minlength=label_count * len(reviewer_degrees.names))
        in_cell_order = facts.spam_log_beliefs.take(np.argsort(cells, kind="stable"))
        parts = np.split(in_cell_order, np.cumsum(cell_sizes)[:-1])
        self._log_beliefs_by_cell = [np.sort(part) for part in parts]

    def scores(self) -> RankingScores | None:
        """Returns None unless both spam and genuine reviews were audited."""
        genuine, spam = self._log_beliefs_labelled(GENUINE), self._log_beliefs_labelled(SPAM)
        if not (len(genuine) and len(spam)):
            return None
        # These arrays have one entry per spam review. A tie counts as half in the AUC.
        genuine_below = np.searchsorted(genuine, spam, "left")
        genuine_below_or_tied = np.searchsorted(genuine, spam, "right")
        auc = (genuine_below + genuine_below_or_tied).sum() / (2 * len(genuine) * len(spam))
        spam_flagged = len(spam) - np.searchsorted(spam, spam)
        precisions = spam_flagged / (spam_flagged + len(genuine) - genuine_below)
        return RankingScores(float(auc), round(float(precisions.mean()), 12))

    def rates_by_threshold(self, audit_threshold: float) -> list[pb.ThresholdPoint]:
        """Returns the rates at the audit's own threshold and at some others, strictest first."""
        review_count = len(self._all_log_beliefs)
        if not review_count:
            return []
        thresholds = {audit_threshold}
        for share in _FLAGGED_SHARES:
            threshold = math.exp(self._all_log_beliefs[-math.ceil(share * review_count)])
            if not math.isclose(threshold, audit_threshold):
                thresholds.add(threshold)
        return [self._rates_at(threshold) for threshold in sorted(thresholds, reverse=True)]

    def _log_beliefs_labelled(self, label: int) -> Floats:
        cells = self._log_beliefs_by_cell[LABEL_ORDER.index(label) :: len(LABEL_ORDER)]
        return np.sort(np.concatenate(cells))

    def _rates_at(self, threshold: float) -> pb.ThresholdPoint:
        cutoff = log_cutoff(threshold)
        verdict_counts = []
        for log_beliefs in self._log_beliefs_by_cell:
            not_flagged = int(np.searchsorted(log_beliefs, cutoff))
            verdict_counts += [not_flagged, len(log_beliefs) - not_flagged]
        counts = np.array(verdict_counts).reshape(-1, OUTCOME_COUNT)
        return pb.ThresholdPoint(
            threshold=threshold,
            overall=group_without_intervals(counts.sum(axis=0), name="all"),
            by_reviewer_degree=[
                group_without_intervals(group_counts, **naming_fields(self._reviewer_degrees, code))
                for code, group_counts in enumerate(counts)
            ],
        )
