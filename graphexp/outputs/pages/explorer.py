"""What a page's script needs to draw an explanation's trees and to run BP on them.

The script's *explorer* shows one *view* at a time, which is a tree or the union of the beam.
"""

from collections.abc import Callable
from typing import Any

from graphexp.common.events import NAMED_KINDS
from graphexp.common.formatting import printable, shorten
from graphexp.outputs.explanation import tables
from graphexp.outputs.explanation.sentences import TARGET_POSITION, Story
from graphexp.outputs.explanation.standings import grounds_of, standing_of, state_text
from graphexp.v1 import audit_pb2 as pb

Json = dict[str, Any]


def model_data(info: pb.SnapshotInfo) -> Json:
    """Returns the part that all explanations of a page share."""
    return {
        "classes": [shorten(name) for name in info.classes],
        "potentials": [list(potential.values) for potential in info.potentials],
    }


def explorer_data(story: Story, node_url: Callable[[str, str], str]) -> Json:
    """Returns one explanation's views. They overlap, so they refer to one list of nodes.

    `node_url` takes a node's kind and id, and gives where its card leads; empty for nowhere.
    """
    explanation = story.explanation
    nodes: list[Json] = []
    index_by_name: dict[tuple[str, str], int] = {}

    def index_of(node: pb.Node) -> int:
        if (node.kind, node.id) not in index_by_name:
            index_by_name[node.kind, node.id] = len(nodes)
            nodes.append(_node_data(story, node, node_url))
        return index_by_name[node.kind, node.id]

    def view_data(view: pb.Tree | pb.Subgraph) -> Json:
        return {
            "nodes": [index_of(node) for node in view.nodes],
            "parents": [node.parent for node in view.nodes],
            "edges": _edges(view),
            "distance": view.distance,
            "proven": isinstance(view, pb.Tree) and view.proven_optimal,
            "omission": story.omission_warning(view),
        }

    has_union = len(explanation.trees) > 1 and explanation.HasField("combined")
    return {
        "trees": [view_data(tree) for tree in explanation.trees],
        "union": view_data(explanation.combined) if has_union else None,
        "treesBySize": [view_data(tree) for tree in explanation.by_size],
        "nodes": nodes,
        "favoured": explanation.favoured_class,
        "rival": explanation.rival_class,
        "logBelief": list(explanation.log_belief),
        "beliefTexts": [story.belief_text(index) for index in range(len(story.classes))],
        "threshold": explanation.verdict.threshold if story.is_review else None,
        "reachesThreshold": story.is_review and story.threshold_reached(),
    }


def _node_data(story: Story, node: pb.Node, node_url: Callable[[str, str], str]) -> Json:
    standing = standing_of(story.explanation, node.kind, node.id)
    prior, belief = tables.prior_and_belief(story, node)
    return {
        "kind": printable(node.kind),
        "id": printable(node.id),
        "shortId": shorten(node.id),
        "degree": tables.degree_text(story, node),
        "details": story.details_of(node),
        "prior": list(node.prior),
        "priorText": prior,
        "beliefText": belief,
        "url": node_url(node.kind, node.id),
        "isLink": story.favours_spam and node.kind not in NAMED_KINDS,
        "isSwitch": node.kind in story.switches,
        "isIncriminated": standing.incriminated,
        "state": state_text(standing),
        "grounds": [
            {
                "text": each.text,
                "kind": printable(each.kind),
                "id": printable(each.id),
                "url": node_url(each.kind, each.id) if each.id else "",
            }
            for each in grounds_of(standing)
        ],
    }


def _edges(view: pb.Tree | pb.Subgraph) -> list[tuple[int, int, int]]:
    """Returns each edge's source, target and type. The source's class picks the potential's row."""
    if isinstance(view, pb.Subgraph):
        return [(edge.source, edge.target, edge.edge_type) for edge in view.edges]
    edges = []
    for position, node in enumerate(view.nodes):
        if position == TARGET_POSITION:
            continue
        if node.parent_is_source:
            edges.append((node.parent, position, node.edge_type))
        else:
            edges.append((position, node.parent, node.edge_type))
    return edges
