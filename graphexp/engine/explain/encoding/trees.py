"""Writes the messages `Tree` and `Subgraph`, and the `Node` and `Edge` messages within them."""

import math
from typing import NamedTuple

from graphexp.engine.explain.encoding import fields
from graphexp.engine.explain.encoding.descriptions import (
    NodeDescriptions,
    kind_word,
)
from graphexp.engine.explain.encoding.wire import (
    begin_message,
    end_message,
    put_bool,
    put_double,
    put_doubles,
    put_int,
    put_sint,
    put_text,
)
from graphexp.engine.graph.arrays import Bytes, Floats
from graphexp.engine.graph.view import (
    Graph,
    degree_of,
    edge_type_of,
    owner_is_source,
    row_of,
)
from graphexp.engine.jit import as_int64, inline
from graphexp.engine.search import union
from graphexp.engine.search.trees.distance import distance
from graphexp.engine.search.trees.rows import Trees
from graphexp.engine.search.trees.scoring import ScoringBuffers, run_tree_bp

_NO_PARENT = -1


class _Member(NamedTuple):
    """A node of a tree or of a union."""

    target: int
    node: int
    parent: int
    """The parent's index in the list of nodes. For the target, this and the rest mean nothing."""
    slot: int
    """The slot that leads from the parent to the node."""
    message: Floats
    """The unnormalised message to the parent."""


@inline
def put_tree(
    out: Bytes,
    offset: int,
    field: int,
    graph: Graph,
    descriptions: NodeDescriptions,
    buffers: ScoringBuffers,
    trees: Trees,
    row: int,
    proven_optimal: bool,
) -> int:
    """Write the tree in one row as a `Tree`, in the given field of the explanation."""
    run_tree_bp(graph, buffers, trees, row)
    body = begin_message(out, offset, field)
    offset = put_double(out, body, fields.TREE_DISTANCE, trees.distances[row])
    offset = put_doubles(out, offset, fields.TREE_BELIEF, buffers.products[0], normalise=True)
    for position in range(trees.sizes[row]):
        member = _Member(
            target=as_int64(trees.nodes[row, 0]),
            node=as_int64(trees.nodes[row, position]),
            parent=as_int64(trees.parents[row, position]),
            slot=as_int64(trees.slots[row, position]),
            message=buffers.messages[position],
        )
        offset = _put_node(
            out, offset, fields.TREE_NODES, graph, descriptions, member, buffers.scratch[0]
        )
    offset = put_bool(out, offset, fields.TREE_PROVEN_OPTIMAL, proven_optimal)
    return end_message(out, body, offset)


@inline
def put_union(
    out: Bytes,
    offset: int,
    graph: Graph,
    descriptions: NodeDescriptions,
    buffers: ScoringBuffers,
    unions: union.Unions,
    target_index: int,
) -> int:
    """Write the explanation's field `combined`. `buffers` must hold the target's belief."""
    members, counts = unions.members[target_index], unions.counts[target_index]
    node_count, edge_count = counts[union.NODE_COUNT], counts[union.EDGE_COUNT]
    messages = unions.messages[target_index]
    belief = messages[0]
    body = begin_message(out, offset, fields.EXPLANATION_COMBINED)
    offset = put_double(out, body, fields.SUBGRAPH_DISTANCE, distance(buffers.goal, belief))
    offset = put_doubles(out, offset, fields.SUBGRAPH_BELIEF, belief, normalise=False)
    offset = put_bool(out, offset, fields.SUBGRAPH_ACYCLIC, edge_count < node_count)
    for index in range(node_count):
        member = _Member(
            target=as_int64(members[union.NODES, 0]),
            node=as_int64(members[union.NODES, index]),
            parent=as_int64(members[union.PARENTS, index]),
            slot=as_int64(members[union.SLOTS, index]),
            message=messages[index],
        )
        offset = _put_node(
            out, offset, fields.SUBGRAPH_NODES, graph, descriptions, member, buffers.scratch[0]
        )
    for edge in range(edge_count):
        edge_body = begin_message(out, offset, fields.SUBGRAPH_EDGES)
        offset = put_int(out, edge_body, fields.EDGE_SOURCE, members[union.SOURCES, edge])
        offset = put_int(out, offset, fields.EDGE_TARGET, members[union.TARGETS, edge])
        offset = put_int(out, offset, fields.EDGE_EDGE_TYPE, members[union.EDGE_TYPES, edge])
        offset = end_message(out, edge_body, offset)
    offset = put_bool(out, offset, fields.SUBGRAPH_CONVERGED, counts[union.CONVERGED] == 1)
    return end_message(out, body, offset)


@inline
def _put_node(
    out: Bytes,
    offset: int,
    field: int,
    graph: Graph,
    descriptions: NodeDescriptions,
    member: _Member,
    belief: Floats,
) -> int:
    """Write a `Node`. `belief` is scratch space, with an entry for each class."""
    node = member.node
    is_target = node == member.target
    kind = kind_word(descriptions, node)
    log_belief = graph.log_beliefs[row_of(graph, node)]
    for x in range(len(belief)):
        belief[x] = math.exp(log_belief[x])

    body = begin_message(out, offset, field)
    offset = put_text(out, body, fields.NODE_ID, descriptions.ids, node)
    offset = put_text(out, offset, fields.NODE_KIND, descriptions.words, kind)
    offset = put_sint(out, offset, fields.NODE_PARENT, _NO_PARENT if is_target else member.parent)
    offset = put_int(out, offset, fields.NODE_DEGREE, degree_of(graph, node))
    offset = put_doubles(
        out, offset, fields.NODE_PRIOR, graph.priors[row_of(graph, node)], normalise=False
    )
    offset = put_doubles(out, offset, fields.NODE_BELIEF, belief, normalise=False)
    if not is_target:
        slot_type = graph.types[member.slot]  # The slot's owner is the parent.
        offset = put_doubles(out, offset, fields.NODE_MESSAGE, member.message, normalise=True)
        offset = put_int(out, offset, fields.NODE_EDGE_TYPE, edge_type_of(slot_type))
        offset = put_bool(out, offset, fields.NODE_PARENT_IS_SOURCE, owner_is_source(slot_type))
    return end_message(out, body, offset)
