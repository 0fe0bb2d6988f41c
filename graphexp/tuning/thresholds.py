"""Sets thresholds that give a certain number of flags."""

import numpy as np

from graphexp.engine.detector.threshold import (
    LEAST_LOG_BELIEF,
    Thresholds,
    cut_for_count,
    threshold_at,
)
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.tuning.corpus import Corpus

_HALVINGS = 40


def single_threshold(log_beliefs: Floats, flag_count: int) -> Thresholds:
    return Thresholds.single(_threshold_for_count(log_beliefs, flag_count))


def even_thresholds(
    corpus: Corpus, log_beliefs: Floats, cross_fitted: Floats, among: Flags, flag_count: int
) -> Thresholds:
    """Returns thresholds that catch the same share of each group's spam.

    That share is measured on the training accounts, by their `cross_fitted` log-beliefs. It is set
    so that `flag_count` of the reviews `among` are flagged, whose labels play no part.
    """
    labels, starts = corpus.labels, corpus.setup.group_starts
    known_spam = labels.is_spam & labels.trained_on
    curves, to_flag = [], []
    for group in range(len(starts)):
        in_group = corpus.groups == group
        scores, weights = cross_fitted[known_spam & in_group], labels.weights[known_spam & in_group]
        order = np.argsort(-scores, kind="stable")
        shares_caught = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
        curves.append((shares_caught, scores[order]))
        to_flag.append(np.sort(log_beliefs[among & in_group]))

    def flags_by_group(share_caught: float) -> list[int]:
        return [
            len(ascending) - int(np.searchsorted(ascending, np.interp(share_caught, *curve)))
            for curve, ascending in zip(curves, to_flag, strict=True)
        ]

    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if sum(flags_by_group(middle)) <= flag_count else (low, middle)
    counts = flags_by_group(low)
    most_flagged = int(np.argmax(counts))  # The last few flags change its rate the least.
    counts[most_flagged] = max(counts[most_flagged] + flag_count - sum(counts), 0)
    return Thresholds(starts, tuple(map(_threshold_for_count, to_flag, counts)))


def _threshold_for_count(log_beliefs: Floats, count: int) -> float:
    return threshold_at(cut_for_count(log_beliefs.clip(min=LEAST_LOG_BELIEF), count))
