"""The sum-product updates.

Messages are multiplied as plain numbers with a separate exponent, so a hub cannot underflow and no
message costs a logarithm. A sweep visits the nodes in order and uses each new message at once:
there is one schedule, whatever the machine.
"""

import math

import numpy as np

from graphexp.engine.jit import inline, kernel, routine
from graphexp.engine.model.arrays import HUGE, LOG_ZERO, TINY, Adjacency, Floats, Potentials
from graphexp.engine.model.memory import AHEAD, prefetch, use_huge_pages

_SCALE = 1e100
_LOG_SCALE = math.log(_SCALE)
# Automatic damping starts when this many sweeps have not cut the change to a half.
_PATIENCE = 20
AUTOMATIC = -1.0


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
    """Update `messages` in place; return the log-beliefs, the last change and the sweeps run.

    A damping of 1 changes nothing, and so measures the residual.
    """
    nodes, classes = priors.shape
    binary = classes == 2
    odds, log_beliefs = np.empty(len(messages) if binary else 0), np.empty((nodes, classes))
    use_huge_pages(odds)
    use_huge_pages(log_beliefs)
    flat = messages.reshape(-1)  # With a fixed stride, the two conversions vectorise.
    for slot in range(len(odds)):
        odds[slot] = flat[2 * slot + 1] / flat[2 * slot]
    work = np.empty((3, classes))

    keep = max(damping, 0.0)
    change = checkpoint = math.inf
    sweeps = 0
    while sweeps < max_sweeps and change > tolerance:
        if binary:
            change = _sweep_odds(graph, priors, potentials.matrices.reshape(-1), odds, keep)
        else:
            change = _sweep(graph, priors, potentials, messages, messages, keep, work)
        sweeps += 1
        if damping == AUTOMATIC and sweeps % _PATIENCE == 0:
            if change > checkpoint / 2:
                keep = 0.5
            checkpoint = change

    if keep < 1:
        for slot in range(len(odds)):
            genuine = 1 / (1 + odds[slot])
            flat[2 * slot], flat[2 * slot + 1] = genuine, odds[slot] * genuine
    for node in range(nodes):
        if binary:
            _log_belief_odds(graph, priors, odds, node, log_beliefs[node])
        else:
            _log_belief(graph, priors, messages, node, log_beliefs[node], work[0])
    return log_beliefs, change, sweeps


@kernel
def flood(graph: Adjacency, priors: Floats, potentials: Potentials, messages: Floats) -> None:
    """Some sweeps that update all messages at once, so that no node's evidence gets a head start.

    Where BP has several fixed points, sweeps in node order would favour the first nodes' classes.
    """
    other, work = messages.copy(), np.empty((3, priors.shape[1]))
    for _ in range(_PATIENCE // 2):
        _sweep(graph, priors, potentials, messages, other, 0.0, work)
        if _sweep(graph, priors, potentials, other, messages, 0.0, work) < 1e-3:
            break


@inline
def send(potentials: Potentials, slot_type: int, evidence: Floats, message: Floats) -> None:
    """The unnormalised message that a slot's owner gets from a neighbour with this evidence."""
    matrix = potentials.matrices[slot_type]
    if potentials.uniform[slot_type]:
        elsewhere = matrix[0, 1] * total(evidence)
        extra = 1 - matrix[0, 1]
        for x in range(len(message)):
            message[x] = elsewhere + extra * evidence[x]
    else:
        for x in range(len(message)):
            value = 0.0
            for y in range(len(message)):
                value += matrix[x, y] * evidence[y]
            message[x] = value


@inline
def total(values: Floats) -> float:
    result = 0.0
    for x in range(len(values)):
        result += values[x]
    return result


@inline
def clip(odds: float) -> float:
    return TINY if odds < TINY else HUGE if odds > HUGE else odds


@inline
def rescale(product: float, exponent: float) -> tuple[float, float]:
    """Move a running product's magnitude into its logarithmic `exponent` before it overflows."""
    if product > _SCALE:
        return product / _SCALE, exponent + _LOG_SCALE
    if product < 1 / _SCALE:
        return product * _SCALE, exponent - _LOG_SCALE
    return product, exponent


@inline
def _widen(worst: float, old: float, new: float) -> float:
    """The larger of `worst` and the ratio of two values, dividing only when it grows."""
    if new > worst * old or old > worst * new:
        return max(new / old, old / new)
    return worst


@inline
def _incoming_odds(graph: Adjacency, odds: Floats, node: int) -> tuple[float, float]:
    product, exponent = 1.0, 0.0
    slot, end = np.uint64(graph.offsets[node]), np.uint64(graph.offsets[node + 1])
    while slot < end:
        product *= odds[slot]
        if not 1 / _SCALE <= product <= _SCALE:
            product, exponent = rescale(product, exponent)
        slot += np.uint64(1)
    return product, exponent


@routine
def _sweep_odds(graph: Adjacency, priors: Floats, psi: Floats, odds: Floats, keep: float) -> float:
    # Flat and unsigned: this loop is short enough for index arithmetic to be much of its cost.
    one, worst = np.uint64(1), 1.0
    ahead = np.uint64(AHEAD)
    far = np.uint64(max(len(odds) - AHEAD, 0))
    for node in range(len(priors)):
        product, exponent = _incoming_odds(graph, odds, node)
        genuine, spam = priors[node, 0], priors[node, 1] * product
        if exponent != 0:
            log_prior = math.log(priors[node, 1]) - math.log(genuine)
            genuine, spam = 1.0, clip(math.exp(math.log(product) + exponent + log_prior))
        slot, end = np.uint64(graph.offsets[node]), np.uint64(graph.offsets[node + 1])
        while slot < end:
            if slot < far:
                prefetch(odds, graph.reverse[slot + ahead])
            at, there, back = 4 * graph.types[slot], graph.reverse[slot], genuine * odds[slot]
            new = (psi[at + 1] * back + psi[at + 3] * spam) / (psi[at] * back + psi[at + 2] * spam)
            old = odds[there]
            worst = _widen(worst, old, new)
            if keep == 0:
                odds[there] = new
            elif keep < 1:
                share_old, share_new = keep / (1 + old), (1 - keep) / (1 + new)
                odds[there] = (share_old * old + share_new * new) / (share_old + share_new)
            slot += one
    return math.log(worst)


@inline
def _log_belief_odds(
    graph: Adjacency, priors: Floats, odds: Floats, node: int, out: Floats
) -> None:
    product, exponent = _incoming_odds(graph, odds, node)
    belief = product * priors[node, 1] / priors[node, 0]
    if exponent == 0 and TINY < belief < HUGE:
        log_odds, smaller = math.log(belief), min(belief, 1 / belief)
    else:
        log_odds = math.log(product) + exponent
        log_odds += math.log(priors[node, 1]) - math.log(priors[node, 0])
        smaller = math.exp(-abs(log_odds))
    top = 1 if log_odds > 0 else 0
    rounded = 1 + smaller  # With the correction below this is log1p, in half the time.
    out[top] = -math.log(rounded) - (smaller - (rounded - 1)) / rounded
    out[1 - top] = max(out[top] - abs(log_odds), LOG_ZERO)


@routine
def _sweep(
    graph: Adjacency,
    priors: Floats,
    potentials: Potentials,
    messages: Floats,
    updated: Floats,
    keep: float,
    work: Floats,
) -> float:
    nodes, classes = priors.shape
    belief, cavity, new = work[0], work[1], work[2]
    worst = 1.0
    for node in range(nodes):
        _log_belief(graph, priors, messages, node, belief, cavity)
        for x in range(classes):
            belief[x] = math.exp(belief[x])
        for slot in range(graph.offsets[node], graph.offsets[node + 1]):
            for x in range(classes):
                cavity[x] = belief[x] / messages[slot, x]
            send(potentials, graph.types[slot] ^ 1, cavity, new)
            norm = 1 / total(new)
            old = updated[graph.reverse[slot]]
            for x in range(classes):
                worst = _widen(worst, old[x], new[x] * norm)
            for x in range(classes):
                old[x] = keep * old[x] + (1 - keep) * norm * new[x]
    return math.log(worst)


@routine
def _log_belief(
    graph: Adjacency, priors: Floats, messages: Floats, node: int, out: Floats, product: Floats
) -> None:
    classes = len(out)
    for x in range(classes):
        product[x], out[x] = 1.0, 0.0
    for slot in range(graph.offsets[node], graph.offsets[node + 1]):
        for x in range(classes):
            # Messages are at most 1, and this form of `rescale` vectorises.
            value = product[x] * messages[slot, x]
            small = value < 1e-150
            product[x] = value * (1e150 if small else 1.0)
            out[x] -= 1.5 * _LOG_SCALE if small else 0.0
    top = -math.inf
    for x in range(classes):
        out[x] += math.log(product[x]) + math.log(priors[node, x])
        top = max(top, out[x])
    norm = 0.0
    for x in range(classes):
        norm += math.exp(out[x] - top)
    for x in range(classes):
        out[x] = max(out[x] - top - math.log(norm), LOG_ZERO)
