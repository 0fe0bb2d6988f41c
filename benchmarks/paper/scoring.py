"""One scorer for the trees of every method, which shares no arithmetic with the searches."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import TINY, Bytes, Floats, Indices, Ints, orient_potentials
from graphexp.engine.snapshot import Snapshot


class Subtrees(NamedTuple):
    """One tree per row, with the target first. Entries past a tree's size mean nothing."""

    nodes: Indices
    parents: Bytes
    """The position of each node's parent in its row."""
    sizes: Bytes


def beliefs_on(snapshot: Snapshot, trees: Subtrees) -> Floats:
    """(targets, classes): each target's belief when BP runs on its tree alone."""
    present = np.arange(trees.nodes.shape[1]) < trees.sizes[:, None]
    nodes = np.where(present, trees.nodes, 0)
    rows, places = np.nonzero(present[:, 1:])
    places += 1
    parents = trees.parents[rows, places]
    types = snapshot.arrays["types"][_slots(snapshot, nodes[rows, parents], nodes[rows, places])]
    matrices, products = (
        orient_potentials(snapshot.detector.potentials.values()).matrices,
        snapshot.priors[nodes],
    )
    for place in range(nodes.shape[1] - 1, 0, -1):
        now = places == place
        messages = np.einsum("rxy,ry->rx", matrices[types[now]], products[rows[now], place])
        products[rows[now], parents[now]] *= messages
    return products[:, 0] / products[:, 0].sum(axis=1, keepdims=True)


def divergence(log_goals: Floats, beliefs: Floats) -> Floats:
    """The symmetric KL divergence, row by row."""
    gaps = (np.exp(log_goals) - beliefs) * (log_goals - np.log(np.maximum(beliefs, TINY)))
    return gaps.sum(axis=1)


def _slots(snapshot: Snapshot, owners: Indices, neighbors: Indices) -> Ints:
    count = snapshot.node_count
    degrees = snapshot.degrees(np.arange(count))
    keys = np.repeat(np.arange(count) * count, degrees)
    keys += snapshot.arrays["neighbors"][: len(keys)]
    wanted, order = owners.astype(np.int64) * count + neighbors, np.argsort(keys)
    slots = order.take(np.searchsorted(keys[order], wanted), mode="clip")
    if (keys[slots] != wanted).any():
        raise ValueError("a tree has an edge that the graph lacks")
    return slots
