"""Which sweeps BP runs, with how much damping, and when it stops.

A sweep visits the nodes in order and uses each new message at once: there is one schedule, whatever
the machine.
"""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import (
    Adjacency,
    Flags,
    Floats,
    Indices,
    Potentials,
)
from graphexp.engine.inference.sweeps import (
    MEASURE_ONLY,
    SCRATCH_ROWS,
    log_belief_from_odds,
    log_belief_from_rows,
    sweep_odds,
    sweep_rows,
)
from graphexp.engine.jit import as_int64, inline, kernel, pasted, routine

AUTOMATIC_DAMPING = -1.0
"""The damping that means: none at first, and `_STALLED_DAMPING` once BP stalls."""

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


class SweepRoom(NamedTuple):
    """The arrays as long as the graph that `converge` works in. They start as zeros."""

    odds: Floats
    """(slots,) with two classes, and empty with more."""
    log_beliefs: Floats
    """(nodes, classes): the result."""
    queue: Indices
    """(nodes,): a ring of the nodes that still move."""
    is_queued: Flags
    """(nodes,)"""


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
    room: SweepRoom,
    damping: float,
    tolerance: float,
    max_sweeps: int,
) -> tuple[float, int]:
    """Sweep until no message changes by more than `tolerance` in log-probability.

    Args:
        priors: (nodes, classes).
        messages: (slots, classes), updated in place.
        damping: The share of the old message that an update keeps, `AUTOMATIC_DAMPING` or
            `MEASURE_ONLY`.

    Returns:
        The last sweep's residual, and the number of sweeps.
    """
    nodes, classes = priors.shape
    binary = classes == 2
    odds, log_beliefs = room.odds, room.log_beliefs
    # With a fixed stride, the conversions to odds and back vectorise.
    flat_messages = messages.reshape(-1)
    for slot in range(len(odds)):
        odds[slot] = flat_messages[2 * slot + 1] / flat_messages[2 * slot]
    scratch = np.empty((SCRATCH_ROWS, classes))
    state = _SweepState(odds, messages, potentials.matrices.reshape(-1), scratch)

    kept_share = max(damping, 0.0)
    residual = earlier_residual = math.inf
    sweeps = 0
    while sweeps < max_sweeps and residual > tolerance:
        if sweeps >= _SWEEPS_BEFORE_FOCUS and sweeps % _STALL_SWEEPS == 0:
            _focus_on_moving_nodes(graph, priors, potentials, state, room, kept_share, tolerance)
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
            log_belief_from_odds(graph, priors, odds, node, log_beliefs[node])
        else:
            log_belief_from_rows(graph, priors, messages, node, log_beliefs[node], scratch[0])
    return residual, sweeps


@pasted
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
        return sweep_odds(graph, priors, state.flat_matrices, state.odds, kept_share, first, end)
    messages = state.messages
    return sweep_rows(
        graph, priors, potentials, messages, messages, kept_share, state.scratch, first, end
    )


@routine
def _focus_on_moving_nodes(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    state: _SweepState,
    room: SweepRoom,
    kept_share: float,
    tolerance: float,
) -> None:
    """If few nodes still move, update them alone, and whomever they move, until none does.

    It stops after the work of `_STALL_SWEEPS` full sweeps.
    """
    nodes, slots = len(priors), len(graph.neighbors)
    queue, is_queued = room.queue, room.is_queued
    for node in range(nodes):
        is_queued[node] = False
    head, tail, moving_slots = 0, 0, 0
    for node in range(nodes):
        if _sweep(graph, priors, potentials, state, MEASURE_ONLY, node, node + 1) > tolerance:
            tail = _enqueue(queue, is_queued, tail, node)
            moving_slots += graph.offsets[node + 1] - graph.offsets[node]
    work_left = _STALL_SWEEPS * slots if moving_slots <= _FOCUSED_SHARE * slots else 0
    while head < tail and work_left > 0:
        node = as_int64(queue[head % nodes])
        head, is_queued[node] = head + 1, False
        work_left -= graph.offsets[node + 1] - graph.offsets[node]
        change = _sweep(graph, priors, potentials, state, kept_share, node, node + 1)
        if change > _FOCUSED_TOLERANCE_SHARE * tolerance:
            for slot in range(graph.offsets[node], graph.offsets[node + 1]):
                tail = _enqueue(queue, is_queued, tail, graph.neighbors[slot])
            tail = _enqueue(queue, is_queued, tail, node)  # Damping has moved it only part way.


@inline
def _enqueue(queue: Indices, is_queued: Flags, tail: int, node: int) -> int:
    """Add a node unless it is waiting already. Return the number of nodes added so far."""
    if is_queued[node]:
        return tail
    queue[tail % len(queue)], is_queued[node] = node, True
    return tail + 1


@kernel
def sweep_in_parallel(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats, between: Floats
) -> None:
    """Run some sweeps that update all messages at once, so that no node gets a head start.

    Where BP has several fixed points, sweeps in node order would favour the first nodes' classes.
    `between` must start as a copy of `messages`.
    """
    scratch = np.empty((SCRATCH_ROWS, priors.shape[1]))
    nodes = len(priors)
    for _ in range(_PARALLEL_SWEEP_PAIRS):
        sweep_rows(graph, priors, potentials, messages, between, 0.0, scratch, 0, nodes)
        residual = sweep_rows(graph, priors, potentials, between, messages, 0.0, scratch, 0, nodes)
        if residual < _PARALLEL_TOLERANCE:
            break
