"""BP on logarithms, for potentials whose entries are too small for the kernels to multiply.

It is plain numpy, updates all messages at once, and is many times slower than the kernels.
"""

import numpy as np

from graphexp.engine.graph.arrays import AT_TARGET, LOG_ZERO, Adjacency, Floats, Potentials
from graphexp.engine.inference.convergence import AUTOMATIC_DAMPING
from graphexp.engine.inference.sweeps import MEASURE_ONLY

# Updates of all messages at once can swing back and forth, so automatic damping starts early.
_UNDAMPED_SWEEPS = 20
_LATER_DAMPING = 0.5


def converge_in_logs(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    messages: Floats,
    damping: float,
    tolerance: float,
    max_sweeps: int,
) -> tuple[Floats, float, int]:
    """Do what `convergence.converge` does. Return the log-beliefs too, before its results."""
    owners = np.repeat(np.arange(len(priors)), np.diff(graph.offsets).astype(np.int64))
    with np.errstate(divide="ignore"):
        log_priors = np.log(priors)
    log_messages = np.log(messages)

    def unnormalised_beliefs() -> Floats:
        log_beliefs = log_priors.copy()
        np.add.at(log_beliefs, owners, log_messages)
        return log_beliefs

    residual, sweeps = np.inf, 0
    while sweeps < max_sweeps and residual > tolerance:
        cavities = unnormalised_beliefs()[owners] - log_messages
        new_messages = np.empty_like(log_messages)
        new_messages[graph.reverse] = _sent_messages(graph, potentials, cavities)
        residual = float(np.abs(new_messages - log_messages).max(initial=0))
        kept_share = damping
        if damping == AUTOMATIC_DAMPING:
            kept_share = 0.0 if sweeps < _UNDAMPED_SWEEPS else _LATER_DAMPING
        log_messages = _normalised(kept_share * log_messages + (1 - kept_share) * new_messages)
        sweeps += 1
    if damping != MEASURE_ONLY:
        messages[:] = np.exp(log_messages)
    return np.maximum(_normalised(unnormalised_beliefs()), LOG_ZERO), residual, sweeps


def _sent_messages(graph: Adjacency, potentials: Potentials, cavities: Floats) -> Floats:
    """Return what each slot's owner sends to its neighbour, as (slots, classes)."""
    log_matrices, receiving_types = np.log(potentials.matrices), graph.types ^ AT_TARGET
    sent = np.empty_like(cavities)
    for receivers_class in range(cavities.shape[1]):
        terms = log_matrices[receiving_types, receivers_class] + cavities
        sent[:, receivers_class] = np.logaddexp.reduce(terms, axis=1)
    return _normalised(sent)


def _normalised(logarithms: Floats) -> Floats:
    return logarithms - np.logaddexp.reduce(logarithms, axis=1, keepdims=True)
