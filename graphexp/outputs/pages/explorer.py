"""What a page's script needs to draw an explanation's trees and to run BP on them."""

from typing import Any

from graphexp.common.formatting import inert, short
from graphexp.outputs import evidence
from graphexp.outputs.story import Story
from graphexp.v1 import audit_pb2 as pb

Json = dict[str, Any]


def model_data(info: pb.SnapshotInfo) -> Json:
    """The part that all explanations of a page share."""
    return {
        "classes": [short(name) for name in info.classes],
        "potentials": [list(potential.values) for potential in info.potentials],
    }


def explorer_data(story: Story) -> Json:
    """A view is a tree or the union. Views overlap, so they refer to one list of nodes."""
    explanation = story.explanation
    places: dict[tuple[str, str], int] = {}
    nodes: list[Json] = []

    def place(node: pb.Node) -> int:
        if (node.kind, node.id) not in places:
            places[node.kind, node.id] = len(nodes)
            nodes.append(_node(story, node))
        return places[node.kind, node.id]

    def view(graph: pb.Tree | pb.Subgraph) -> Json:
        return {
            "nodes": [place(node) for node in graph.nodes],
            "parents": [node.parent for node in graph.nodes],
            "edges": _edges(graph),
            "distance": graph.distance,
            "proven": isinstance(graph, pb.Tree) and graph.proven_optimal,
            "omission": story.omission(graph),
        }

    several = len(explanation.trees) > 1 and explanation.HasField("combined")
    return {
        "trees": [view(tree) for tree in explanation.trees],
        "union": view(explanation.combined) if several else None,
        "sizes": [view(tree) for tree in explanation.by_size],
        "nodes": nodes,
        "favoured": explanation.favoured_class,
        "rival": explanation.rival_class,
        "logBelief": list(explanation.log_belief),
        "beliefs": [story.belief(index) for index in range(len(story.classes))],
        "threshold": explanation.verdict.threshold if story.is_review else None,
    }


def _node(story: Story, node: pb.Node) -> Json:
    prior, belief = evidence.prior_and_belief(story, node)
    return {
        "kind": inert(node.kind),
        "id": inert(node.id),
        "shortId": short(node.id),
        "degree": evidence.degree_of(node),
        "prior": list(node.prior),
        "priorText": prior,
        "beliefText": belief,
    }


def _edges(graph: pb.Tree | pb.Subgraph) -> list[tuple[int, int, int]]:
    """Source, target and type; the source's class picks the potential's row."""
    if isinstance(graph, pb.Subgraph):
        return [(edge.source, edge.target, edge.edge_type) for edge in graph.edges]
    return [
        (node.parent, at, node.edge_type)
        if node.parent_is_source
        else (at, node.parent, node.edge_type)
        for at, node in enumerate(graph.nodes)
        if at
    ]
