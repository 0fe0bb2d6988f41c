"""Intervals that resample reviewers, since the reviews of one reviewer are not independent.

Reviewers are dealt at random into blocks, and the bootstrap draws whole blocks. With few reviewers
a block is one reviewer; with millions, the cost stays that of counting the reviews once.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Floats, Indices, Ints
from graphexp.v1 import audit_pb2 as pb

BLOCKS = 1024
"""A power of two, so that the top bits of a hash pick a block."""

_BLOCK_BITS = BLOCKS.bit_length() - 1
_RESAMPLES = 1000
_RESAMPLES_PER_OUTLIER = 40  # A 95% interval leaves out one resample in 40 at each end.
_Z_95 = 1.959964  # The normal quantile of a two-sided 95% interval.


def blocks_of(nodes: Indices) -> NDArray[np.int32]:
    """Returns each node's block, from a multiply-and-shift hash of its number."""
    hashed = (nodes + np.uint32(1)) * np.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        hashed ^= hashed >> np.uint32(15)
        hashed *= np.uint32(multiplier)
    return (hashed >> np.uint32(32 - _BLOCK_BITS)).view(np.int32)


class BlockCounter:
    """Counts the same targets by outcome and block, under any number of groupings."""

    def __init__(self, outcomes: NDArray[Any], outcome_count: int, units: Indices) -> None:
        """Notes each target's outcome and block.

        Args:
            outcomes: (targets,): each target's outcome, from 0 to below `outcome_count`.
            outcome_count: The number of possible outcomes.
            units: (targets,): the node that each target is resampled with, such as its reviewer.
        """
        self._outcome_count = outcome_count
        self._cells = outcomes * np.int32(BLOCKS) + blocks_of(units)

    def count(self, codes: NDArray[Any], group_count: int) -> Ints:
        """Returns counts of shape (groups, outcomes, BLOCKS). `codes` has each target's group."""
        cells_per_group = self._outcome_count * BLOCKS
        flat = np.bincount(
            codes * cells_per_group + self._cells, minlength=group_count * cells_per_group
        )
        return flat.reshape(group_count, self._outcome_count, BLOCKS)


def share_with_interval(counts: Ints, totals: Ints) -> pb.Share:
    """Returns a rate and its 95% interval, from its numerator and denominator in each block."""
    count, total = int(counts.sum()), int(totals.sum())
    if total == 0:
        return pb.Share()
    # Where none or all of the reviews count, every resample agrees and would claim certainty.
    # Wilson's interval then takes each reviewer as one trial, if blocks still tell them apart.
    filled_blocks = int(np.count_nonzero(totals))
    unanimous = count in (0, total) and filled_blocks < BLOCKS // 2
    wilson_low, wilson_high = _wilson_interval(count / total, filled_blocks if unanimous else total)
    low, high = _bootstrap_interval(counts, totals)
    interval = pb.Interval(low=min(wilson_low, low), high=max(wilson_high, high))
    return pb.Share(count=count, total=total, rate=count / total, interval=interval)


def _bootstrap_interval(counts: Ints, totals: Ints) -> tuple[float, float]:
    # einsum avoids BLAS, whose threads cost more than they gain here, and keep spinning while
    # workers need the cores.
    drawn_counts, drawn_totals = np.einsum(
        "ij,jk->ik", np.array([counts, totals], np.float64), _times_drawn()
    )
    defined = drawn_totals > 0
    rates = np.sort(drawn_counts[defined] / drawn_totals[defined])
    outliers = len(rates) // _RESAMPLES_PER_OUTLIER
    return rates[outliers], rates[-1 - outliers]


@cache
def _times_drawn() -> Floats:
    """Returns how often each block is drawn in each resample, with shape (BLOCKS, _RESAMPLES)."""
    drawn_blocks = np.random.default_rng(0).integers(BLOCKS, size=(BLOCKS, _RESAMPLES))
    cells = drawn_blocks * _RESAMPLES + np.arange(_RESAMPLES)
    flat = np.bincount(cells.ravel(), minlength=BLOCKS * _RESAMPLES)
    return flat.reshape(BLOCKS, _RESAMPLES).astype(np.float64)


def _wilson_interval(rate: float, trials: int) -> tuple[float, float]:
    shrinkage = _Z_95**2 / trials
    centre = rate + shrinkage / 2
    radius = math.sqrt(shrinkage * rate * (1 - rate) + shrinkage**2 / 4)
    low, high = (centre - radius) / (1 + shrinkage), (centre + radius) / (1 + shrinkage)
    return max(low, 0.0), min(high, 1.0)
