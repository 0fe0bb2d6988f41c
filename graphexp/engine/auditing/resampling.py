"""Intervals that resample accounts, since the reviews of one account are not independent.

Accounts are dealt at random into blocks, and the bootstrap draws whole blocks. With few accounts a
block is one account; with millions, the cost stays that of counting the reviews once.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Floats, Indices, Ints
from graphexp.v1 import audit_pb2 as pb

BLOCKS = 1024
_DRAWS = 1000
_Z = 1.959964


def blocks_of(accounts: Indices) -> NDArray[np.int32]:
    mixed = (accounts + np.uint32(1)) * np.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        mixed ^= mixed >> np.uint32(15)
        mixed *= np.uint32(multiplier)
    return (mixed >> np.uint32(33 - BLOCKS.bit_length())).view(np.int32)


def tally(codes: NDArray[Any], groups: int, cells: NDArray[Any], outcomes: int) -> Ints:
    """(groups, outcomes, BLOCKS) counts, where `cells` is outcome * BLOCKS + block."""
    flat = np.bincount(codes * (outcomes * BLOCKS) + cells, minlength=groups * outcomes * BLOCKS)
    return flat.reshape(groups, outcomes, BLOCKS)


def share(counts: Ints, totals: Ints) -> pb.Share:
    """A rate and its 95% interval, from its numerator and denominator in each block."""
    count, total = int(counts.sum()), int(totals.sum())
    if total == 0:
        return pb.Share()
    used = int(np.count_nonzero(totals))
    # Not BLAS, whose threads cost more than they gain here and spin while workers need the cores.
    drawn = np.einsum("ij,jk->ik", np.array([counts, totals], np.float64), _weights())
    rates = np.sort(drawn[0, drawn[1] > 0] / drawn[1, drawn[1] > 0])
    margin = len(rates) // 40
    # Resampling cannot see what did not occur: with none or all, it would claim certainty.
    unanimous = count in (0, total) and used < BLOCKS // 2
    low, high = _wilson(count / total, used if unanimous else total)
    interval = pb.Interval(low=min(low, rates[margin]), high=max(high, rates[-1 - margin]))
    return pb.Share(count=count, total=total, rate=count / total, interval=interval)


@cache
def _weights() -> Floats:
    """(BLOCKS, _DRAWS): how often each block is drawn in each resample."""
    drawn = np.random.default_rng(0).integers(BLOCKS, size=(BLOCKS, _DRAWS))
    flat = np.bincount((drawn * _DRAWS + np.arange(_DRAWS)).ravel(), minlength=BLOCKS * _DRAWS)
    return flat.reshape(BLOCKS, _DRAWS).astype(np.float64)


def _wilson(rate: float, trials: int) -> tuple[float, float]:
    pull = _Z**2 / trials
    centre, radius = rate + pull / 2, math.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
    return max((centre - radius) / (1 + pull), 0.0), min((centre + radius) / (1 + pull), 1.0)
