"""The sum-product updates.

Messages are multiplied as plain numbers with a separate exponent, so a hub cannot underflow and no
message costs a logarithm.

There are two versions of a sweep. With two classes, a message is one number, its *odds*: its value
for class 1 over its value for class 0. With more classes, it is a row of probabilities.
"""

import math

import numpy as np

from graphexp.engine.graph.arrays import (
    AT_TARGET,
    HUGE,
    LOG_ZERO,
    TINY,
    Adjacency,
    Floats,
    Potentials,
)
from graphexp.engine.graph.prefetch import PREFETCH_DISTANCE, prefetch
from graphexp.engine.jit import inline, routine

MEASURE_ONLY = 1.0
"""The damping that keeps every message as it is, so that a sweep only measures the residual."""

# A running product of odds is kept between 1 / _SCALE and _SCALE.
_SCALE = 1e100
_LOG_SCALE = math.log(_SCALE)
# A running product of probabilities is multiplied by _BOOST when it falls below _BOOST_BELOW.
_BOOST_BELOW = 1e-150
_BOOST = 1e150
_LOG_BOOST = 1.5 * _LOG_SCALE

SCRATCH_ROWS = 3  # `sweep_rows` needs room for a belief, a cavity belief and a message.
_BINARY_MATRIX_ENTRIES = 4


@inline
def compute_message(
    potentials: Potentials, slot_type: int, evidence: Floats, message: Floats
) -> None:
    """Write into `message` what a slot's owner gets from its neighbour, unnormalised.

    `evidence` is the neighbour's prior, times the messages from its other neighbours.
    """
    matrix = potentials.matrices[slot_type]
    if potentials.uniform[slot_type]:
        for_every_class = matrix[0, 1] * total(evidence)
        diagonal_excess = 1 - matrix[0, 1]
        for x in range(len(message)):
            message[x] = for_every_class + diagonal_excess * evidence[x]
    else:
        for x in range(len(message)):
            value = 0.0
            for y in range(len(message)):
                value += matrix[x, y] * evidence[y]
            message[x] = value


@inline
def total(values: Floats) -> float:
    """Add up the values from first to last."""
    result = 0.0
    for x in range(len(values)):
        result += values[x]
    return result


@inline
def clip_odds(odds: float) -> float:
    """Keep odds between `TINY` and `HUGE`."""
    if odds < TINY:
        odds = TINY
    elif odds > HUGE:
        odds = HUGE
    return odds


@inline
def rescale(product: float, exponent: float) -> tuple[float, float]:
    """Move a running product's magnitude into its exponent before it overflows or underflows.

    The pair stands for `product * exp(exponent)`, before and after.
    """
    if product > _SCALE:
        return product / _SCALE, exponent + _LOG_SCALE
    if product < 1 / _SCALE:
        return product * _SCALE, exponent - _LOG_SCALE
    return product, exponent


@inline
def _largest_ratio(largest: float, old: float, new: float) -> float:
    """Return the largest of `largest`, new / old and old / new. It seldom has to divide."""
    if new > largest * old or old > largest * new:
        return max(new / old, old / new)
    return largest


@inline
def _incoming_odds(graph: Adjacency, odds: Floats, node: int) -> tuple[float, float]:
    """Multiply the odds of all messages to a node; return a product and exponent as `rescale`."""
    product, exponent = 1.0, 0.0
    slot, end = np.uint64(graph.offsets[node]), np.uint64(graph.offsets[node + 1])
    while slot < end:
        product *= odds[slot]
        if not 1 / _SCALE <= product <= _SCALE:
            product, exponent = rescale(product, exponent)
        slot += np.uint64(1)
    return product, exponent


@routine
def sweep_odds(
    graph: Adjacency,
    priors: Floats,
    flat_matrices: Floats,
    odds: Floats,
    kept_share: float,
    first_node: int,
    end_node: int,
) -> float:
    """Update the odds of each message from some nodes once, in place, and return the residual.

    The matrices are flat and the indexes unsigned, because this loop is so short that index
    arithmetic is much of its cost.
    """
    largest_ratio = 1.0
    one, prefetch_distance = np.uint64(1), np.uint64(PREFETCH_DISTANCE)
    prefetch_end = np.uint64(max(len(odds) - PREFETCH_DISTANCE, 0))
    for node in range(max(first_node, 0), end_node):  # This rules out negative indexes.
        product, exponent = _incoming_odds(graph, odds, node)
        belief_0, belief_1 = priors[node, 0], priors[node, 1] * product
        if exponent != 0:
            prior_log_odds = math.log(priors[node, 1]) - math.log(belief_0)
            belief_0, belief_1 = (
                1.0,
                clip_odds(math.exp(math.log(product) + exponent + prior_log_odds)),
            )
        slot, end = np.uint64(graph.offsets[node]), np.uint64(graph.offsets[node + 1])
        while slot < end:
            if slot < prefetch_end:
                prefetch(odds, graph.reverse[slot + prefetch_distance])
            matrix, outgoing = _BINARY_MATRIX_ENTRIES * graph.types[slot], graph.reverse[slot]
            # The neighbour's own message must be left out. Multiplying class 0 by its odds does
            # the same as dividing class 1 by them, and is faster.
            cavity_0 = belief_0 * odds[slot]
            message_1 = flat_matrices[matrix + 1] * cavity_0 + flat_matrices[matrix + 3] * belief_1
            message_0 = flat_matrices[matrix] * cavity_0 + flat_matrices[matrix + 2] * belief_1
            new, old = message_1 / message_0, odds[outgoing]
            largest_ratio = _largest_ratio(largest_ratio, old, new)
            if kept_share == 0:
                odds[outgoing] = new
            elif kept_share < MEASURE_ONLY:
                # Damping mixes the two messages as probabilities, and not as odds.
                old_weight, new_weight = kept_share / (1 + old), (1 - kept_share) / (1 + new)
                odds[outgoing] = (old_weight * old + new_weight * new) / (old_weight + new_weight)
            slot += one
    return math.log(largest_ratio)


@inline
def log_belief_from_odds(
    graph: Adjacency, priors: Floats, odds: Floats, node: int, log_belief: Floats
) -> None:
    """Write a node's normalised log-belief into `log_belief`."""
    product, exponent = _incoming_odds(graph, odds, node)
    belief_odds = product * priors[node, 1] / priors[node, 0]
    if exponent == 0 and TINY < belief_odds < HUGE:
        log_odds, odds_against = math.log(belief_odds), min(belief_odds, 1 / belief_odds)
    else:
        log_odds = math.log(product) + exponent
        log_odds += math.log(priors[node, 1]) - math.log(priors[node, 0])
        odds_against = math.exp(-abs(log_odds))
    likelier = 1 if log_odds > 0 else 0
    # This is -log1p(odds_against) in half the time: a plain log, corrected for the sum's rounding.
    rounded_sum = 1 + odds_against
    log_belief[likelier] = -math.log(rounded_sum) - (odds_against - (rounded_sum - 1)) / rounded_sum
    log_belief[1 - likelier] = max(log_belief[likelier] - abs(log_odds), LOG_ZERO)


@routine
def sweep_rows(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    messages: Floats,
    updated: Floats,
    kept_share: float,
    scratch: Floats,
    first_node: int,
    end_node: int,
) -> float:
    """Update each message from some nodes once, for any number of classes. Return the residual.

    It reads `messages` and writes `updated`. If they are one array, a new message is used at once.
    """
    classes = priors.shape[1]
    # The cavity belief is the node's belief without the message of the neighbour that it sends to.
    belief, cavity, new = scratch[0], scratch[1], scratch[2]
    largest_ratio = 1.0
    for node in range(first_node, end_node):
        log_belief_from_rows(graph, priors, messages, node, belief, cavity)
        for x in range(classes):
            belief[x] = math.exp(belief[x])
        for slot in range(graph.offsets[node], graph.offsets[node + 1]):
            for x in range(classes):
                cavity[x] = belief[x] / messages[slot, x]
            compute_message(potentials, graph.types[slot] ^ AT_TARGET, cavity, new)
            normaliser = 1 / total(new)
            stored = updated[graph.reverse[slot]]
            for x in range(classes):
                largest_ratio = _largest_ratio(largest_ratio, stored[x], new[x] * normaliser)
            for x in range(classes):
                stored[x] = kept_share * stored[x] + (1 - kept_share) * normaliser * new[x]
    return math.log(largest_ratio)


@routine
def log_belief_from_rows(
    graph: Adjacency,
    priors: Floats,
    messages: Floats,
    node: int,
    log_belief: Floats,
    product: Floats,
) -> None:
    """Write a node's normalised log-belief into `log_belief`. `product` is a row of scratch."""
    classes = len(log_belief)
    for x in range(classes):
        product[x], log_belief[x] = 1.0, 0.0
    for slot in range(graph.offsets[node], graph.offsets[node + 1]):
        for x in range(classes):
            # Messages are at most 1, so the product can only underflow. Unlike `rescale`, this
            # guard against that vectorises.
            value = product[x] * messages[slot, x]
            too_small = value < _BOOST_BELOW
            product[x] = value * (_BOOST if too_small else 1.0)
            log_belief[x] -= _LOG_BOOST if too_small else 0.0
    largest = -math.inf
    for x in range(classes):
        log_belief[x] += math.log(product[x]) + math.log(priors[node, x])
        largest = max(largest, log_belief[x])
    scaled_sum = 0.0
    for x in range(classes):
        scaled_sum += math.exp(log_belief[x] - largest)
    for x in range(classes):
        log_belief[x] = max(log_belief[x] - largest - math.log(scaled_sum), LOG_ZERO)
