"""Counts the labelled reviews by their verification features and their outcome."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import (
    Derived,
    blocks_of,
    rows_where,
    selected,
    sums_by_group,
)
from graphexp.engine.audit.targets.target_columns import VERIFICATION_FEATURES, Outcomes
from graphexp.engine.audit.targets.tree_sums import PRODUCT_IN_TREE, REVIEWER_IN_TREE
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Flags, Floats, Indices, Ints
from graphexp.engine.graph.shape import SPAM

# To count the patterns in one sort, each review is packed into 64 bits. From the lowest bit up,
# they hold its verdict, its label, its `TreeSums.links`, and its two degrees.
_SPAM_BIT = 1
_OUTCOME_BITS = 2
_PRODUCT_DEGREE_SHIFT = 4
_DEGREE_BITS = 30
_REVIEWER_DEGREE_SHIFT = _PRODUCT_DEGREE_SHIFT + _DEGREE_BITS

# The lowest two bits are the review's outcome.
TRUE_NEGATIVE, FALSE_POSITIVE, FALSE_NEGATIVE, TRUE_POSITIVE = ALL_OUTCOMES = list(range(4))

_Keys = NDArray[np.uint64]


class Patterns(NamedTuple):
    """The combinations of the four features that occur."""

    features: Floats
    """(features, patterns), with the degrees as logarithms."""
    weights: Floats
    """(outcomes, patterns): those of the reviews' labels, scaled to the number of labels."""
    counts: Ints
    """(outcomes,): the reviews of all patterns."""

    def weight_of(self, outcomes: Sequence[int]) -> Floats:
        """Returns for each pattern the weight of its reviews that have one of these outcomes."""
        total = scratch.zeros(self.weights.shape[1])
        for outcome in outcomes:
            total += self.weights[outcome]
        return total


def count_patterns(
    outcomes: Outcomes, links: Bytes, reviewer_degrees: Indices, product_degrees: Indices
) -> Patterns:
    """The arguments are columns of all the audited reviews, of which some must have a label."""
    labelling = outcomes.labelling
    keys = Derived(
        _packed, outcomes.flagged, outcomes.labels, links, reviewer_degrees, product_degrees
    )
    ascending = selected(keys, labelling.labelled)
    ascending.sort()
    # A pattern ends where the next review has another, and at the last review.
    ends = rows_where(Derived(_differ_in_pattern, ascending[:-1], ascending[1:]))
    patterns = scratch.zeros(len(ends) + 1, np.uint64)
    patterns[:-1], patterns[-1] = scratch.by_blocks(ascending.take, ends), ascending[-1]
    patterns >>= _OUTCOME_BITS

    weights = scratch.zeros((len(ALL_OUTCOMES), len(patterns)))
    if (of_labels := labelling.weights()) is None:
        for (block,) in blocks_of(ascending):
            _add_weights(weights, patterns, block, np.ones(len(block)))
    else:
        for block, weight, has_label in blocks_of(keys, of_labels, labelling.labelled):
            rows = np.flatnonzero(has_label)
            rows = rows[np.argsort(block[rows])]
            _add_weights(weights, patterns, block[rows], weight[rows])
        weights *= len(ascending) / weights.sum()
    counts = sums_by_group(Derived(_outcomes_in, ascending), len(ALL_OUTCOMES))
    return Patterns(_features_of(patterns), weights, counts.astype(np.int64))


def _packed(
    flagged: Flags,
    labels: NDArray[np.int16],
    links: Bytes,
    reviewer_degrees: Indices,
    product_degrees: Indices,
) -> _Keys:
    # The four single bits are gathered in bytes first, which is faster than in 64 bits.
    low_bits = links * np.uint8(1 << _OUTCOME_BITS) + flagged
    low_bits += (labels == SPAM) * np.uint8(1 << _SPAM_BIT)
    keys = reviewer_degrees.astype(np.uint64)
    keys <<= _REVIEWER_DEGREE_SHIFT
    keys |= product_degrees.astype(np.uint64) << _PRODUCT_DEGREE_SHIFT
    keys |= low_bits
    return keys


def _differ_in_pattern(keys: _Keys, others: _Keys) -> Flags:
    return (keys ^ others) >> _OUTCOME_BITS != 0


def _outcomes_in(keys: _Keys) -> Ints:
    return (keys & (2**_OUTCOME_BITS - 1)).astype(np.int64)


def _add_weights(sums: Floats, patterns: _Keys, ascending: _Keys, weights: Floats) -> None:
    """Adds the weights of a block of keys. Since those ascend, each need be looked up only once."""
    if len(ascending):
        starts = np.flatnonzero(np.append(True, ascending[1:] != ascending[:-1]))
        keys = ascending[starts]
        cells = _outcomes_in(keys), patterns.searchsorted(keys >> _OUTCOME_BITS)
        sums[cells] += np.add.reduceat(weights, starts)


def _features_of(patterns: _Keys) -> Floats:
    features = scratch.zeros((len(VERIFICATION_FEATURES), len(patterns)))
    for part in scratch.blocks(len(patterns)):
        keys = patterns[part] << _OUTCOME_BITS
        features[:, part] = [
            (patterns[part] & REVIEWER_IN_TREE) != 0,
            (patterns[part] & PRODUCT_IN_TREE) != 0,
            np.log(keys >> _REVIEWER_DEGREE_SHIFT),
            np.log((keys >> _PRODUCT_DEGREE_SHIFT) & (2**_DEGREE_BITS - 1)),
        ]
    return features
