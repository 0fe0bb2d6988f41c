"""Finds the columns that give the label away, such as votes that only unfiltered reviews can get.

Such a column is filled in after the label is known. A detector that learned from it would look
superb on any held-out account, and fail on every new review.
"""

import numpy as np

from graphexp.common.formatting import format_number
from graphexp.engine.audit.rates.ranking import SortedScores
from graphexp.engine.graph.arrays import Flags, Floats, Singles
from graphexp.tuning.steps import edges_of, step_numbers

_GREATEST_HONEST_AUC = 0.95
# A range of values is pure if it holds this share of one class, but next to none of the other.
_LEAST_SHARE_OF_CLASS = 0.1
_LEAST_EXPECTED_LABELS = 20
_NEXT_TO_NONE = 0.01  # Of the labels that the range would have by chance.
_LEAST_LABELS_PER_STEP = 10  # In smaller steps, chance alone would seem to tell the classes apart.


def describe_leak(values: Singles, is_spam: Flags) -> str:
    """Returns a clause on how these labelled reviews' values betray the label; else nothing."""
    edges = edges_of(values)
    steps = np.nan_to_num(step_numbers(values, edges), nan=len(edges) + 1).astype(np.intp)
    # (classes, steps), with genuine first. The last step is that of the missing values.
    genuine, spam = (np.bincount(steps, 1.0 * rows, len(edges) + 2) for rows in (~is_spam, is_spam))
    counts = np.array([genuine, spam], np.float64)
    for name, (present, absent) in (("genuine", counts), ("spam", counts[::-1])):
        if found := _pure_range(present, absent):
            first, end = found
            inside = int(present[first:end].sum())
            total = inside + int(absent[first:end].sum())
            where = _range_text(edges, first, end)
            return f"where it is {where}, {inside:,} of {total:,} labelled reviews are {name}"
    auc = _auc_of_steps(counts)
    return f"it alone has an AUC of {auc:.3f}" if auc > _GREATEST_HONEST_AUC else ""


def _pure_range(present: Floats, absent: Floats) -> tuple[int, int] | None:
    """Returns the first step and the end of the pure range that holds most of a class."""
    missing_step = len(present) - 1
    firsts, ends = np.triu_indices(missing_step + 1, 1)
    firsts, ends = np.append(firsts, missing_step), np.append(ends, missing_step + 1)
    present_before, absent_before = (np.append(0, each.cumsum()) for each in (present, absent))
    shares = (present_before[ends] - present_before[firsts]) / present.sum()
    expected = shares * absent.sum()
    is_pure = (shares >= _LEAST_SHARE_OF_CLASS) & (expected >= _LEAST_EXPECTED_LABELS)
    is_pure &= absent_before[ends] - absent_before[firsts] <= _NEXT_TO_NONE * expected
    if not is_pure.any():
        return None
    best = np.argmax(shares * is_pure)
    return int(firsts[best]), int(ends[best])


def _auc_of_steps(counts: Floats) -> float:
    """Returns the AUC of ranking the steps by their share of spam, shrunk to the overall one."""
    overall = counts[1].sum() / counts.sum()
    totals = counts.sum(axis=0)
    shares = np.where(totals >= _LEAST_LABELS_PER_STEP, counts[1] / np.maximum(totals, 1), overall)
    every_step = np.ones(len(shares), bool)
    genuine, spam = (SortedScores(shares, every_step, weights) for weights in counts)
    return spam.mean_of(genuine.share_below)


def _range_text(edges: tuple[float, ...], first: int, end: int) -> str:
    if first > len(edges):
        return "missing"
    bounds = []
    if first > 0:
        bounds.append(f"above {format_number(edges[first - 1])}")
    if end <= len(edges):
        bounds.append(f"at most {format_number(edges[end - 1])}")
    return " and ".join(bounds) or "not missing"
