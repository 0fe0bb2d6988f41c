"""Belief propagation over a whole network."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graphexp.engine.model.arrays import Adjacency, Floats, Potentials, frozen
from graphexp.engine.model.sweeps import AUTOMATIC, converge, flood
from graphexp.errors import InputError


@dataclass(frozen=True, kw_only=True)
class BPOptions:
    damping: float | None = None
    """The share of the old message kept in each update. None: 0, then 0.5 if BP stalls."""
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
    messages: Floats
    """(slots, classes), normalised."""
    log_beliefs: Floats
    """(nodes, classes), normalised."""
    residual: float
    sweeps: int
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
    """Run BP from uniform messages, or from `start`, which it overwrites.

    `even_start` begins with sweeps that favour no node. They are not counted.
    """
    classes = priors.shape[1]
    messages = np.full((len(graph.neighbors), classes), 1 / classes) if start is None else start
    if even_start:
        flood(graph, frozen(priors), potentials, messages)
    damping = AUTOMATIC if options.damping is None else float(options.damping)
    tolerance = float(options.tolerance)
    log_beliefs, change, sweeps = converge(
        graph, frozen(priors), potentials, messages, damping, tolerance, options.max_sweeps
    )
    return Inference(messages, log_beliefs, change, sweeps, change <= tolerance)


def check_messages(
    graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats, tolerance: float
) -> Inference:
    """Take `messages` as they are, and measure how far they are from the BP equations."""
    log_beliefs, residual, _ = converge(graph, frozen(priors), potentials, messages, 1.0, 0.0, 1)
    return Inference(messages, log_beliefs, residual, 0, residual <= tolerance)
