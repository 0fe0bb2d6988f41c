"""Belief propagation over a whole network."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graphexp.engine.model.arrays import ZERO_FLOOR, Adjacency, Floats, Ints, Potentials, read_only
from graphexp.engine.model.convergence import AUTOMATIC_DAMPING, converge, sweep_in_parallel
from graphexp.engine.model.logarithmic import converge_in_logs
from graphexp.engine.model.sweeps import MEASURE_ONLY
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
    messages = np.full((len(graph.neighbors), classes), 1 / classes) if start is None else start
    if even_start and _fits_kernels(potentials):
        sweep_in_parallel(graph, read_only(priors), potentials, messages)
    damping = AUTOMATIC_DAMPING if options.damping is None else float(options.damping)
    tolerance = float(options.tolerance)
    log_beliefs, residual, sweeps = _converger(potentials)(
        graph, read_only(priors), potentials, messages, damping, tolerance, options.max_sweeps
    )
    return Inference(messages, log_beliefs, residual, sweeps, converged=residual <= tolerance)


def infer_from_messages(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats, tolerance: float
) -> Inference:
    """Compute beliefs from `messages` as they are, and measure how far off the BP equations are.

    The result counts as converged if that residual is within `tolerance`.
    """
    log_beliefs, residual, _ = _converger(potentials)(
        graph, read_only(priors), potentials, messages, MEASURE_ONLY, tolerance=0.0, max_sweeps=1
    )
    return Inference(messages, log_beliefs, residual, sweeps=0, converged=residual <= tolerance)


def moving_nodes(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats, tolerance: float
) -> Ints:
    """Return the nodes that one more sweep would send other messages, the most changed first."""
    swept = messages.copy()
    sweep = _converger(potentials)
    sweep(graph, read_only(priors), potentials, swept, 0.0, tolerance=0.0, max_sweeps=1)
    changes = np.ptp(np.log(swept / messages), axis=1)
    slots = np.flatnonzero(changes > tolerance)
    slots = slots[np.argsort(-changes[slots], kind="stable")]
    receivers = np.searchsorted(graph.offsets, slots, side="right") - 1
    _, first_places = np.unique(receivers, return_index=True)
    return receivers[np.sort(first_places)]


def _fits_kernels(potentials: Potentials) -> bool:
    return potentials.matrices.min() >= ZERO_FLOOR


def _converger(potentials: Potentials) -> Callable[..., tuple[Floats, float, int]]:
    return converge if _fits_kernels(potentials) else converge_in_logs
