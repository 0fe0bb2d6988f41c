"""GE-L: follows the snapshot's messages back from the target.

Each node of a tree has something to explain: the target its belief, any other node the message that
it sends to its parent. An incoming message may join the tree if it is closer to that than the
node's own prior is; otherwise the prior ends the branch. A tree's *local score* is the mean of
these local distances. The beam is ranked by it, and the finished trees are then sorted by their
true distance.
"""

import math

import numpy as np

from graphexp.engine.jit import inline, kernel, routine
from graphexp.engine.model.arrays import Floats, Indices
from graphexp.engine.search.beam import BEAM_HALVES, other_half, record_beam, record_if_best_of_size
from graphexp.engine.search.distance import LOG, PROBABILITY, distance, is_clearly_less
from graphexp.engine.search.graph import Graph, row_of, slots_of
from graphexp.engine.search.scoring import load_target_belief, new_scoring_buffers, run_tree_bp
from graphexp.engine.search.settings import CHAIN, STAR, Settings
from graphexp.engine.search.shortlist import (
    NO_LEAF,
    Candidate,
    Shortlist,
    build_listed_trees,
    clear,
    insert,
    new_shortlist,
    qualifies,
)
from graphexp.engine.search.trees import (
    NOT_IN_TREE,
    Trees,
    edge_key,
    new_trees,
    position_of,
    start_tree,
    tree_key,
)


@kernel
def search_local(graph: Graph, targets: Indices, settings: Settings) -> Trees:
    """Return each target's trees, in the layout that `Settings` describes."""
    results = new_trees(len(targets) * settings.rows_per_target, settings.size)
    beam = new_trees(BEAM_HALVES * settings.beam, settings.size)
    buffers = new_scoring_buffers(settings.size, graph.priors.shape[1])
    shortlist = new_shortlist(settings.beam)
    local_scores = np.zeros(BEAM_HALVES * settings.beam)
    goals = buffers.goal, np.zeros_like(buffers.goal)
    for index in range(len(targets)):
        result_row = index * settings.rows_per_target
        load_target_belief(graph, buffers, targets[index])
        first_row, tree_count = 0, 1
        start_tree(beam, first_row, targets[index])
        beam.distances[first_row] = 0.0
        for size in range(1, settings.size + 1):
            best_distance = math.inf
            for row in range(first_row, first_row + tree_count):
                # A new tree holds its local score in place of its true distance.
                local_scores[row] = beam.distances[row]
                run_tree_bp(graph, buffers, beam, row)
                beam.distances[row] = distance(buffers.goal, buffers.products[0])
                record_if_best_of_size(settings, beam, row, results, result_row)
                best_distance = min(best_distance, beam.distances[row])
            if size == settings.size or best_distance <= settings.tolerance:
                break
            clear(shortlist)
            for row in range(first_row, first_row + tree_count):
                local_score = local_scores[row]
                _shortlist_extensions(
                    graph, goals, beam, row, local_score, settings.variant, shortlist
                )
            first_row = other_half(settings.beam, first_row)
            tree_count = build_listed_trees(graph, shortlist, beam, first_row)
        _shortlist_by_distance(beam, first_row, tree_count, shortlist)
        first_row = other_half(settings.beam, first_row)
        tree_count = build_listed_trees(graph, shortlist, beam, first_row)
        record_beam(settings, beam, first_row, tree_count, results, result_row)
    return results


@routine
def _shortlist_extensions(
    graph: Graph,
    goals: tuple[Floats, Floats],
    beam: Trees,
    row: int,
    local_score: float,
    variant: int,
    shortlist: Shortlist,
) -> None:
    """Shortlist a tree's extensions, or the tree itself once priors have ended all its branches.

    `goals` is the target's goal, and room for the goal of any other node.
    """
    target_goal, node_goal = goals
    size, key = beam.sizes[row], tree_key(beam, row)
    first_position = size - 1 if variant == CHAIN else 0
    end_position = 1 if variant == STAR else size
    can_grow = False
    for position in range(first_position, end_position):
        goal = target_goal
        if position > 0:
            goal = node_goal
            _set_goal_to_message(goal, graph.messages[beam.slots[row, position]])
        node = beam.nodes[row, position]
        prior_distance = distance(goal, graph.priors[row_of(graph, node)])
        first, end = slots_of(graph, node)
        for slot in range(first, end):
            message_distance = distance(goal, graph.messages[slot])
            if not is_clearly_less(message_distance, prior_distance):
                continue
            if position_of(beam, row, graph.neighbors[slot]) == NOT_IN_TREE:
                can_grow = True
                score = (local_score * (size - 1) + message_distance) / size
                if qualifies(shortlist, score):
                    insert(shortlist, score, Candidate(key + edge_key(slot), row, position, slot))
    if not can_grow and qualifies(shortlist, local_score):
        insert(shortlist, local_score, Candidate(key, row, position=0, slot=NO_LEAF))


@inline
def _set_goal_to_message(goal: Floats, message: Floats) -> None:
    for x in range(len(message)):
        goal[PROBABILITY, x] = message[x]
        goal[LOG, x] = math.log(message[x])


@inline
def _shortlist_by_distance(beam: Trees, first_row: int, count: int, shortlist: Shortlist) -> None:
    """List finished trees as they are, which sorts them by their true distance."""
    clear(shortlist)
    for row in range(first_row, first_row + count):
        if qualifies(shortlist, beam.distances[row]):
            # The trees are distinct already, so the row serves as a key.
            unchanged = Candidate(key=row, row=row, position=0, slot=NO_LEAF)
            insert(shortlist, beam.distances[row], unchanged)
