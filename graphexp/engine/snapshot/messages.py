"""Puts a detector's messages, or an earlier snapshot's, into the slots of a new graph."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.model.arrays import ZERO_FLOOR, Adjacency, Floats, Indices, Ints
from graphexp.engine.model.network import Network
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import InputError

_NOT_FOUND = -1


class GivenMessages(NamedTuple):
    """A detector's own messages, one for each direction of each edge, in any order."""

    senders: NDArray[np.int32]
    receivers: NDArray[np.int32]
    values: Floats
    """(messages, classes), over the receiver's classes and in any scale."""


def place_given(network: Network, graph: Adjacency, given: GivenMessages) -> Floats:
    """Return a detector's messages as (slots, classes), normalised.

    Raises an `InputError` unless there is exactly one usable message for each slot.
    """
    if given.values.shape != (len(given.senders), len(network.classes)):
        raise InputError(f"Give {len(network.classes)} values for each message, one per class.")
    sums = given.values.sum(axis=1)
    usable = np.isfinite(sums) & (sums > 0) & (given.values >= 0).all(axis=1)
    slots = _find_slots(graph, given.receivers.astype(np.int64), given.senders.astype(np.int64))
    for wrong, problem in (
        (~usable, "has unusable values; give finite numbers, none negative and not all zero"),
        (slots == _NOT_FOUND, "has no edge to pass over; add the edge or remove the message"),
    ):
        if wrong.any():
            row = int(np.argmax(wrong))
            direction = _describe_direction(network, given.senders[row], given.receivers[row])
            raise InputError(f"The message {direction} {problem}.")
    counts = np.bincount(slots, minlength=len(graph.neighbors))
    if (counts != 1).any():
        slot = int(np.argmax(counts != 1))
        sender, receiver = graph.neighbors[slot], graph.neighbors[graph.reverse[slot]]
        raise InputError(
            f"There are {counts[slot]} messages {_describe_direction(network, sender, receiver)}; "
            "give one for each direction of each edge."
        )
    messages = np.empty(given.values.shape)
    messages[slots] = np.maximum(given.values / sums[:, None], ZERO_FLOOR)
    return messages


def carry_over(network: Network, graph: Adjacency, earlier: Snapshot) -> Floats:
    """Return messages for BP to start from, as (slots, classes).

    An edge that the earlier snapshot also has gets its messages. Any other gets uniform ones.
    """
    if earlier.classes != network.classes or earlier.shape is not network.shape:
        raise InputError(
            f"The snapshot in {earlier.path} has other classes or kinds of node; build without it."
        )
    new_numbers = _new_node_numbers(earlier, network)
    old_offsets = earlier.arrays["offsets"][: earlier.node_count + 1]
    old_slot_count = old_offsets[-1]
    receivers = new_numbers[_slot_owners(old_offsets)]
    senders = new_numbers[earlier.arrays["neighbors"][:old_slot_count]]
    new_slots = _find_slots(graph, receivers, senders)
    kept = new_slots != _NOT_FOUND

    classes = len(network.classes)
    messages = np.full((len(graph.neighbors), classes), 1 / classes)
    messages[new_slots[kept]] = earlier.arrays["messages"][:old_slot_count][kept]
    return messages


def _describe_direction(network: Network, sender: int, receiver: int) -> str:
    return f"from {network.describe_node(sender)} to {network.describe_node(receiver)}"


def _new_node_numbers(earlier: Snapshot, network: Network) -> Ints:
    """Return the number in the network of each of the snapshot's nodes, or `_NOT_FOUND`."""
    by_kind = []
    for kind in network.kinds:
        old_nodes, new_nodes = earlier.nodes_of(kind), network.nodes_of(kind)
        old_ids = earlier.ids_of(np.arange(old_nodes.start, old_nodes.stop))
        numbers = pl.int_range(new_nodes.start, new_nodes.stop, eager=True)
        new_ids = network.ids_of_kind(kind)
        by_kind.append(old_ids.replace_strict(new_ids, numbers, default=_NOT_FOUND))
    return pl.concat(by_kind).to_numpy().astype(np.int64)


def _slot_owners(offsets: Indices) -> Ints:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _find_slots(graph: Adjacency, owners: Ints, neighbors: Ints) -> Ints:
    """Return the slot of each pair of an owner and a neighbour, or `_NOT_FOUND`."""
    # With the owner in the upper half of one number and the neighbour in the lower, the slots are
    # in ascending order. The extra last key gives a search that passes them all a place to land.
    keys = np.append(_slot_owners(graph.offsets) << 32 | graph.neighbors, np.iinfo(np.int64).max)
    wanted = owners << 32 | neighbors
    slots = np.searchsorted(keys, wanted)
    return np.where(keys[slots] == wanted, slots, _NOT_FOUND)
