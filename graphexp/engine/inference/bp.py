"""Belief propagation over a whole network."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import (
    ZERO_FLOOR,
    Adjacency,
    Floats,
    Ints,
    Potentials,
    owners_of,
    read_only,
)
from graphexp.engine.inference.convergence import (
    AUTOMATIC_DAMPING,
    SweepRoom,
    converge,
    sweep_in_parallel,
)
from graphexp.engine.inference.logarithmic import converge_in_logs
from graphexp.engine.inference.sweeps import MEASURE_ONLY
from graphexp.errors import InputError


@dataclass(frozen=True, kw_only=True)
class BPOptions:
    """How BP updates its messages, and when it stops."""

    damping: float | None = None
    """The share of the old message kept in each update. None means 0, or 0.5 if BP stalls."""
    tolerance: float = 1e-9
    """BP stops when no message changes by more than this in log-probability."""
    max_sweeps: int = 2000

    def __post_init__(self) -> None:
        if self.damping is not None and not 0 <= self.damping < 1:
            raise InputError(f"damping is {self.damping}; give a share from 0 to below 1.")
        if not 0 < self.tolerance < np.inf:
            raise InputError(f"tolerance is {self.tolerance}; give a number above 0.")
        if self.max_sweeps < 1:
            raise InputError(f"max_sweeps is {self.max_sweeps}; give 1 or more.")


class Inference(NamedTuple):
    """The messages and beliefs that BP ended with."""

    messages: Floats
    """(slots, classes), normalised."""
    log_beliefs: Floats
    """(nodes, classes), normalised."""
    residual: float
    """The largest change of a message in the last sweep, in log-probability."""
    sweeps: int
    """0 if the messages are a detector's own."""
    converged: bool


def propagate(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    options: BPOptions,
    *,
    start: Floats | None = None,
    even_start: bool = False,
) -> Inference:
    """Run BP until it converges or `options.max_sweeps` is reached.

    Args:
        priors: (nodes, classes).
        start: (slots, classes): the messages to start from, which are overwritten. By default
            they are uniform.
        even_start: Whether to begin with some sweeps that favour no node. They are not counted.
    """
    classes = priors.shape[1]
    messages = uniform_messages(graph, classes) if start is None else start
    if even_start and _fits_kernels(potentials):
        sweep_in_parallel(graph, read_only(priors), potentials, messages, _copy_of(messages))
    damping = AUTOMATIC_DAMPING if options.damping is None else float(options.damping)
    tolerance = float(options.tolerance)
    log_beliefs, residual, sweeps = _converge(
        graph, priors, potentials, messages, damping, tolerance, options.max_sweeps
    )
    return Inference(messages, log_beliefs, residual, sweeps, converged=residual <= tolerance)


def uniform_messages(graph: Adjacency, classes: int) -> Floats:
    return scratch.full((len(graph.neighbors), classes), 1 / classes)


def infer_from_messages(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats, tolerance: float
) -> Inference:
    """Compute beliefs from `messages` as they are, and measure how far off the BP equations are.

    The result counts as converged if that residual is within `tolerance`.
    """
    log_beliefs, residual, _ = _converge(
        graph, priors, potentials, messages, MEASURE_ONLY, tolerance=0.0, max_sweeps=1
    )
    return Inference(messages, log_beliefs, residual, sweeps=0, converged=residual <= tolerance)


def moving_nodes(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats, tolerance: float
) -> Ints:
    """Return the nodes that one more sweep would send other messages, the most changed first."""
    swept = _copy_of(messages)
    _converge(graph, priors, potentials, swept, 0.0, tolerance=0.0, max_sweeps=1)
    changes = scratch.zeros(len(priors))
    for slots in scratch.blocks(len(messages)):
        of_slots = np.ptp(np.log(swept[slots] / messages[slots]), axis=1)
        np.maximum.at(changes, owners_of(graph.offsets, slots), of_slots)
    moving = scratch.indices_where(lambda change: change > tolerance, changes)
    negated_changes = scratch.by_blocks(lambda nodes: -changes[nodes], moving)
    _, ranked = scratch.sorted_pairs(negated_changes, moving)
    return scratch.by_blocks(lambda nodes: nodes.astype(np.int64), ranked)


def _copy_of(messages: Floats) -> Floats:
    return scratch.full(messages.shape, messages)


def _fits_kernels(potentials: Potentials) -> bool:
    return potentials.matrices.min() >= ZERO_FLOOR


def _converge(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    messages: Floats,
    damping: float,
    tolerance: float,
    max_sweeps: int,
) -> tuple[Floats, float, int]:
    """Return the log-beliefs, the residual and the sweeps. See `converge` for the arguments."""
    if not _fits_kernels(potentials):
        return converge_in_logs(graph, priors, potentials, messages, damping, tolerance, max_sweeps)
    nodes, classes = priors.shape
    room = SweepRoom(
        odds=scratch.zeros(len(messages) if classes == 2 else 0),
        log_beliefs=scratch.zeros((nodes, classes)),
        queue=scratch.zeros(nodes, np.uint32),
        is_queued=scratch.zeros(nodes, np.bool_),
    )
    residual, sweeps = converge(
        graph, read_only(priors), potentials, messages, room, damping, tolerance, max_sweeps
    )
    return room.log_beliefs, residual, sweeps
