"""Puts a detector's messages, or an earlier snapshot's, into the slots of a new graph."""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import ZERO_FLOOR, Adjacency, Floats, Ints, owners_of
from graphexp.engine.inference.bp import uniform_messages
from graphexp.engine.inference.network import Network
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
    finder, messages = (
        _SlotFinder(graph),
        scratch.zeros((len(graph.neighbors), len(network.classes))),
    )
    counts = scratch.zeros(len(messages), np.int32)
    for rows in scratch.blocks(len(given.senders)):
        senders, receivers, values = (column[rows] for column in given)
        sums = values.sum(axis=1)
        usable = np.isfinite(sums) & (sums > 0) & (values >= 0).all(axis=1)
        slots = finder.find(receivers.astype(np.int64), senders.astype(np.int64))
        for wrong, problem in (
            (~usable, "has unusable values; give finite numbers, none negative and not all zero"),
            (slots == _NOT_FOUND, "has no edge to pass over; add the edge or remove the message"),
        ):
            if wrong.any():
                row = int(np.argmax(wrong))
                direction = _describe_direction(network, senders[row], receivers[row])
                raise InputError(f"The message {direction} {problem}.")
        np.add.at(counts, slots, np.int32(1))
        messages[slots] = np.maximum(values / sums[:, None], ZERO_FLOOR)
    is_miscounted = scratch.by_blocks(lambda count: count != 1, counts)
    if is_miscounted.any():
        slot = int(np.argmax(is_miscounted))
        sender, receiver = graph.neighbors[slot], graph.neighbors[graph.reverse[slot]]
        raise InputError(
            f"There are {counts[slot]} messages {_describe_direction(network, sender, receiver)}; "
            "give one for each direction of each edge."
        )
    return messages


def carry_over(network: Network, graph: Adjacency, earlier: Snapshot) -> Floats:
    """Return messages for BP to start from, as (slots, classes).

    An edge that the earlier snapshot also has gets its messages. Any other gets uniform ones.
    """
    if earlier.classes != network.classes or earlier.shape != network.shape:
        raise InputError(
            f"The snapshot in {earlier.path} has other classes or kinds of node; build without it."
        )
    new_numbers, old = _new_node_numbers(earlier, network), earlier.arrays
    old_offsets = old["offsets"][: earlier.node_count + 1]
    finder, messages = _SlotFinder(graph), uniform_messages(graph, len(network.classes))
    for slots in scratch.blocks(int(old_offsets[-1])):
        receivers = new_numbers[owners_of(old_offsets, slots)]
        new_slots = finder.find(receivers, new_numbers[old["neighbors"][slots]])
        kept = new_slots != _NOT_FOUND
        messages[new_slots[kept]] = old["messages"][slots][kept]
    return messages


def _describe_direction(network: Network, sender: int, receiver: int) -> str:
    return f"from {network.describe_node(sender)} to {network.describe_node(receiver)}"


def _new_node_numbers(earlier: Snapshot, network: Network) -> Ints:
    """Return the number in the network of each of the snapshot's nodes, or `_NOT_FOUND`."""

    def rank_of_old(node: int) -> tuple[int, bytes]:
        return _rank_of(earlier.index.id_of(node))

    numbers = scratch.full(earlier.node_count, _NOT_FOUND, np.int64)
    for kind in network.kinds:
        old_nodes, first_new = earlier.nodes_of(kind), network.nodes_of(kind).start
        all_new_ids = network.ids_of_kind(kind)
        for rows in scratch.blocks(len(all_new_ids)):
            # Both are in node order, so a block of new ids can only match one stretch of old ones.
            new_ids = all_new_ids[rows]
            first = old_nodes.start + bisect_left(old_nodes, _rank_of(new_ids[0]), key=rank_of_old)
            end = old_nodes.start + bisect_right(old_nodes, _rank_of(new_ids[-1]), key=rank_of_old)
            new_nodes = pl.int_range(first_new + rows.start, first_new + rows.stop, eager=True)
            old_ids = earlier.ids_of(np.arange(first, end))
            numbers[first:end] = old_ids.replace_strict(new_ids, new_nodes, default=_NOT_FOUND)
    return numbers


def _rank_of(node_id: str) -> tuple[int, bytes]:
    encoded = node_id.encode()
    return len(encoded), encoded


class _SlotFinder:
    def __init__(self, graph: Adjacency) -> None:
        # With the owner in the upper half of one number and the neighbour in the lower, the slots
        # are in ascending order. The last key gives a search that passes them all a place to land.
        self._keys = scratch.full(len(graph.neighbors) + 1, np.iinfo(np.int64).max, np.int64)
        for slots in scratch.blocks(len(graph.neighbors)):
            self._keys[slots] = owners_of(graph.offsets, slots) << 32 | graph.neighbors[slots]

    def find(self, owners: Ints, neighbors: Ints) -> Ints:
        """Return the slot of each pair of an owner and a neighbour, or `_NOT_FOUND`."""
        wanted = owners << 32 | neighbors
        slots = np.searchsorted(self._keys, wanted)
        return np.where(self._keys[slots] == wanted, slots, _NOT_FOUND)
