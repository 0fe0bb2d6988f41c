"""Finds the nodes of explanations that a decision may bear on, and the further links among them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.explain.attribution import NO_NODE
from graphexp.engine.explain.encoding.descriptions import NodeDescriptions, kind_of
from graphexp.engine.graph.arrays import Ints
from graphexp.engine.graph.shape import GENUINE, PRODUCT, REVIEW, SPAM
from graphexp.engine.graph.view import (
    NO_SLOT,
    Graph,
    degree_of,
    link_count,
    link_slot,
    row_of,
)
from graphexp.engine.jit import as_int64, inline, kernel
from graphexp.engine.search.trees.rows import NOT_IN_TREE, Trees, position_of
from graphexp.engine.search.trees.settings import Settings

ELSEWHERE, TARGET, LINK_IN_TREE, LINK_OUTSIDE_TREE = range(4)
"""The roles of a node in an explanation. The last two are for a review's own links."""


class Mention(NamedTuple):
    node: int
    kind: int
    role: int
    degree: int


_MENTION = np.dtype(list(Mention.__annotations__.items()))


@kernel
def mentions_in(
    graph: Graph, descriptions: NodeDescriptions, results: Trees, senders: Ints, settings: Settings
) -> tuple[NDArray[np.void], Ints]:
    """Return the fields of each `Mention`, and the offsets that divide them among the targets.

    A target and its links come first. `senders` is that of `Encoded`.
    """
    targets, rows = len(senders), settings.rows_per_target
    most = 1 + link_count(graph) + rows * settings.size + senders.shape[1]
    found, offsets = np.empty(targets * most, _MENTION), np.zeros(targets + 1, np.int64)
    for index in range(targets):
        own, best_row = found[offsets[index] :], index * rows
        target = as_int64(results.nodes[best_row, 0])
        count = _note(own, 0, graph, descriptions, target, TARGET)
        for link in range(link_count(graph) if kind_of(descriptions, target) == REVIEW else 0):
            slot = link_slot(graph, target, link)
            if slot != NO_SLOT:
                node = as_int64(graph.neighbors[slot])
                is_in_tree = position_of(results, best_row, node) != NOT_IN_TREE
                role = LINK_IN_TREE if is_in_tree else LINK_OUTSIDE_TREE
                count = _note(own, count, graph, descriptions, node, role)
        for row in range(best_row, best_row + rows):
            for node in results.nodes[row, 1 : results.sizes[row]]:
                count = _note(own, count, graph, descriptions, node, ELSEWHERE)
        for sender in senders[index]:
            if sender != NO_NODE:
                count = _note(own, count, graph, descriptions, sender, ELSEWHERE)
        offsets[index + 1] = offsets[index] + count
    return found[: offsets[targets]], offsets


@inline
def _note(
    found: Any, count: int, graph: Graph, descriptions: NodeDescriptions, node: int, role: int
) -> int:
    """Add a node to those found, unless it is there or can have no standing. Returns the count."""
    kind = kind_of(descriptions, node)
    if kind == PRODUCT:
        return count
    if kind == REVIEW:
        prior = graph.priors[row_of(graph, node)]
        if prior[SPAM] != 0 and prior[GENUINE] != 0:
            return count
    for earlier in range(count):
        if found[earlier].node == node:
            return count
    mention = found[count]
    mention.node, mention.kind, mention.role = node, kind, role
    mention.degree = degree_of(graph, node)
    return count + 1
