"""Messages from elsewhere, put into a new graph's slots: an earlier snapshot's or a detector's."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.model.arrays import FLOOR, Adjacency, Floats, Indices, Ints
from graphexp.engine.model.checks import describe_node
from graphexp.engine.model.network import Network
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import InputError


class GivenMessages(NamedTuple):
    """A detector's own messages, one for each direction of each edge, in any order."""

    senders: NDArray[np.int32]
    receivers: NDArray[np.int32]
    values: Floats
    """(messages, classes), over the receiver's classes; any scale."""


def place_given(network: Network, graph: Adjacency, given: GivenMessages) -> Floats:
    def direction(sender: int, receiver: int) -> str:
        return f"from {describe_node(network, sender)} to {describe_node(network, receiver)}"

    if given.values.shape != (len(given.senders), len(network.classes)):
        raise InputError(f"Give {len(network.classes)} values for each message, one per class.")
    sums = given.values.sum(axis=1, keepdims=True)
    valid = np.isfinite(sums[:, 0]) & (sums[:, 0] > 0) & (given.values >= 0).all(axis=1)
    slots = _find_slots(graph, given.receivers.astype(np.int64), given.senders.astype(np.int64))
    for wrong, problem in (
        (~valid, "is no distribution; give finite values, none negative and not all zero"),
        (slots < 0, "has no edge to pass over; add the edge or remove the message"),
    ):
        if wrong.any():
            row = int(np.argmax(wrong))
            which = direction(given.senders[row], given.receivers[row])
            raise InputError(f"The message {which} {problem}.")
    counts = np.bincount(slots, minlength=len(graph.neighbors))
    if (counts != 1).any():
        slot = int(np.argmax(counts != 1))
        which = direction(graph.neighbors[slot], graph.neighbors[graph.reverse[slot]])
        raise InputError(
            f"There are {counts[slot]} messages {which}; give one for each direction of each edge."
        )
    messages = np.empty(given.values.shape)
    messages[slots] = np.maximum(given.values / sums, FLOOR)
    return messages


def carry_over(network: Network, graph: Adjacency, earlier: Snapshot) -> Floats:
    """The earlier snapshot's message on each edge that it shares; uniform on the others."""
    if earlier.classes != network.classes or list(earlier.kinds) != list(network.kinds):
        raise InputError(
            f"The snapshot in {earlier.path} has other classes or kinds of node; build without it."
        )
    renumbered, first = [], 0
    for kind, count in network.kinds.items():
        old = earlier.nodes_of(kind)
        ids = earlier.ids_of(np.arange(old.start, old.stop))
        numbers = pl.int_range(first, first + count, eager=True)
        renumbered.append(ids.replace_strict(network.ids.slice(first, count), numbers, default=-1))
        first += count
    new_number = pl.concat(renumbered).to_numpy().astype(np.int64)

    offsets = earlier.arrays["offsets"][: earlier.node_count + 1]
    senders = new_number[earlier.arrays["neighbors"][: offsets[-1]]]
    slots = _find_slots(graph, new_number[_owners(offsets)], senders)
    classes = len(network.classes)
    messages = np.full((len(graph.neighbors), classes), 1 / classes)
    messages[slots[slots >= 0]] = earlier.arrays["messages"][: offsets[-1]][slots >= 0]
    return messages


def _owners(offsets: Indices) -> Ints:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _find_slots(graph: Adjacency, owners: Ints, neighbors: Ints) -> Ints:
    """The slot of each (owner, neighbour) pair, or -1."""
    keys = np.append(_owners(graph.offsets) << 32 | graph.neighbors, np.iinfo(np.int64).max)
    wanted = owners << 32 | neighbors
    slots = np.searchsorted(keys, wanted)
    return np.where(keys[slots] == wanted, slots, -1)
