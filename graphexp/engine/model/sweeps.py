"""The sum-product updates.

Messages are multiplied as plain numbers with a separate exponent, so a hub cannot underflow and no
message costs a logarithm. A sweep visits the nodes in order and uses each new message at once:
there is one schedule, whatever the machine.

There are two versions of a sweep. With two classes, a message is one number, its *odds*: its value
for class 1 over its value for class 0. With more classes, it is a row of probabilities.
"""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import allocating, inline, kernel, routine
from graphexp.engine.model.arrays import (
    AT_TARGET,
    HUGE,
    LOG_ZERO,
    TINY,
    Adjacency,
    Flags,
    Floats,
    Ints,
    Potentials,
)
from graphexp.engine.model.memory import PREFETCH_DISTANCE, prefetch, use_huge_pages

AUTOMATIC_DAMPING = -1.0
"""The damping that means: none at first, and `_STALLED_DAMPING` once BP stalls."""
MEASURE_ONLY = 1.0
"""The damping that keeps every message as it is, so that a sweep only measures the residual."""

# BP has stalled when this many sweeps have not halved the residual.
_STALL_SWEEPS = 20
_STALLED_DAMPING = 0.5

# A few nodes near even odds can take thousands of sweeps to settle, long after all the others.
# After this many sweeps, the nodes that still move are also updated on their own between sweeps.
_SWEEPS_BEFORE_FOCUS = 200
_FOCUSED_SHARE = 0.05  # They may have at most this share of the slots.
_FOCUSED_TOLERANCE_SHARE = 0.25  # They settle well within the tolerance, so that they stay within.

# `sweep_in_parallel` stops after this many pairs of sweeps, or once the residual is this small.
_PARALLEL_SWEEP_PAIRS = 10
_PARALLEL_TOLERANCE = 1e-3

# A running product of odds is kept between 1 / _SCALE and _SCALE.
_SCALE = 1e100
_LOG_SCALE = math.log(_SCALE)
# A running product of probabilities is multiplied by _BOOST when it falls below _BOOST_BELOW.
_BOOST_BELOW = 1e-150
_BOOST = 1e150
_LOG_BOOST = 1.5 * _LOG_SCALE

_SCRATCH_ROWS = 3  # `_sweep_rows` needs room for a belief, a cavity belief and a message.
_BINARY_MATRIX_ENTRIES = 4


class _SweepState(NamedTuple):
    """What either version of a sweep works on."""

    odds: Floats
    """(slots,): the messages, with two classes."""
    messages: Floats
    """(slots, classes): the messages, with more."""
    flat_matrices: Floats
    scratch: Floats


@kernel
def converge(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    messages: Floats,
    damping: float,
    tolerance: float,
    max_sweeps: int,
) -> tuple[Floats, float, int]:
    """Sweep until no message changes by more than `tolerance` in log-probability.

    Args:
        priors: (nodes, classes).
        messages: (slots, classes), updated in place.
        damping: The share of the old message that an update keeps, `AUTOMATIC_DAMPING` or
            `MEASURE_ONLY`.

    Returns:
        The log-beliefs (nodes, classes), the last sweep's residual, and the number of sweeps.
    """
    nodes, classes = priors.shape
    binary = classes == 2
    odds, log_beliefs = np.empty(len(messages) if binary else 0), np.empty((nodes, classes))
    use_huge_pages(odds)
    use_huge_pages(log_beliefs)
    # With a fixed stride, the conversions to odds and back vectorise.
    flat_messages = messages.reshape(-1)
    for slot in range(len(odds)):
        odds[slot] = flat_messages[2 * slot + 1] / flat_messages[2 * slot]
    scratch = np.empty((_SCRATCH_ROWS, classes))
    state = _SweepState(odds, messages, potentials.matrices.reshape(-1), scratch)

    kept_share = max(damping, 0.0)
    residual = earlier_residual = math.inf
    sweeps = 0
    while sweeps < max_sweeps and residual > tolerance:
        if sweeps >= _SWEEPS_BEFORE_FOCUS and sweeps % _STALL_SWEEPS == 0:
            _focus_on_moving_nodes(graph, priors, potentials, state, kept_share, tolerance)
        residual = _sweep(graph, priors, potentials, state, kept_share, 0, nodes)
        sweeps += 1
        if damping == AUTOMATIC_DAMPING and sweeps % _STALL_SWEEPS == 0:
            if residual > earlier_residual / 2:
                kept_share = _STALLED_DAMPING
            earlier_residual = residual

    if kept_share < MEASURE_ONLY:
        for slot in range(len(odds)):
            first_class = 1 / (1 + odds[slot])
            flat_messages[2 * slot] = first_class
            flat_messages[2 * slot + 1] = odds[slot] * first_class
    for node in range(nodes):
        if binary:
            _log_belief_from_odds(graph, priors, odds, node, log_beliefs[node])
        else:
            _log_belief_from_rows(graph, priors, messages, node, log_beliefs[node], scratch[0])
    return log_beliefs, residual, sweeps


@routine
def _sweep(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    state: _SweepState,
    kept_share: float,
    first: int,
    end: int,
) -> float:
    """Update the messages that the nodes from `first` to before `end` send. Return the residual."""
    if priors.shape[1] == 2:
        return _sweep_odds(graph, priors, state.flat_matrices, state.odds, kept_share, first, end)
    messages = state.messages
    return _sweep_rows(
        graph, priors, potentials, messages, messages, kept_share, state.scratch, first, end
    )


@allocating
def _focus_on_moving_nodes(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    state: _SweepState,
    kept_share: float,
    tolerance: float,
) -> None:
    """If few nodes still move, update them alone, and whomever they move, until none does.

    It stops after the work of `_STALL_SWEEPS` full sweeps.
    """
    nodes, slots = len(priors), len(graph.neighbors)
    queue, is_queued = np.empty(nodes, np.int64), np.zeros(nodes, np.bool_)  # The queue is a ring.
    head, tail, moving_slots = 0, 0, 0
    for node in range(nodes):
        if _sweep(graph, priors, potentials, state, MEASURE_ONLY, node, node + 1) > tolerance:
            tail = _enqueue(queue, is_queued, tail, node)
            moving_slots += graph.offsets[node + 1] - graph.offsets[node]
    work_left = _STALL_SWEEPS * slots if moving_slots <= _FOCUSED_SHARE * slots else 0
    while head < tail and work_left > 0:
        node = queue[head % nodes]
        head, is_queued[node] = head + 1, False
        work_left -= graph.offsets[node + 1] - graph.offsets[node]
        change = _sweep(graph, priors, potentials, state, kept_share, node, node + 1)
        if change > _FOCUSED_TOLERANCE_SHARE * tolerance:
            for slot in range(graph.offsets[node], graph.offsets[node + 1]):
                tail = _enqueue(queue, is_queued, tail, graph.neighbors[slot])
            tail = _enqueue(queue, is_queued, tail, node)  # Damping has moved it only part way.


@inline
def _enqueue(queue: Ints, is_queued: Flags, tail: int, node: int) -> int:
    """Add a node unless it is waiting already. Return the number of nodes added so far."""
    if is_queued[node]:
        return tail
    queue[tail % len(queue)], is_queued[node] = node, True
    return tail + 1


@kernel
def sweep_in_parallel(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats
) -> None:
    """Run some sweeps that update all messages at once, so that no node gets a head start.

    Where BP has several fixed points, sweeps in node order would favour the first nodes' classes.
    """
    between, scratch = messages.copy(), np.empty((_SCRATCH_ROWS, priors.shape[1]))
    nodes = len(priors)
    for _ in range(_PARALLEL_SWEEP_PAIRS):
        _sweep_rows(graph, priors, potentials, messages, between, 0.0, scratch, 0, nodes)
        residual = _sweep_rows(graph, priors, potentials, between, messages, 0.0, scratch, 0, nodes)
        if residual < _PARALLEL_TOLERANCE:
            break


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
def _sweep_odds(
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
def _log_belief_from_odds(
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
def _sweep_rows(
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
        _log_belief_from_rows(graph, priors, messages, node, belief, cavity)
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
def _log_belief_from_rows(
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
