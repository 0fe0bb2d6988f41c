"""The best distinct extensions met so far in one step of a beam search."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.graph.view import Graph
from graphexp.engine.jit import allocating, inline
from graphexp.engine.search.trees.distance import is_clearly_less
from graphexp.engine.search.trees.rows import Trees, add_leaf, copy_tree

NO_LEAF = -1
"""The slot of a candidate whose tree is carried over as it is."""


class Candidate(NamedTuple):
    """A tree of the beam with one more leaf."""

    key: int
    """The `tree_key` that it has with the leaf."""
    row: int
    """The tree's row in the beam."""
    position: int
    """The position of the leaf's parent."""
    slot: int
    """The slot that leads to the leaf, or `NO_LEAF`."""


# The columns of Shortlist.candidates.
KEY, ROW, POSITION, SLOT = range(len(Candidate._fields))
_COLUMNS = len(Candidate._fields)


class Shortlist(NamedTuple):
    """Candidates by rank, with the lowest score first."""

    scores: Floats
    """(width,): infinite where a rank is free."""
    candidates: Ints
    """(width, fields of a Candidate)"""


@allocating
def new_shortlist(width: int) -> Shortlist:
    """Make a shortlist of `width` ranks. Clear it before each use."""
    return Shortlist(np.zeros(width), np.zeros((width, _COLUMNS), np.int64))


@inline
def clear(shortlist: Shortlist) -> None:
    """Free every rank."""
    for rank in range(len(shortlist.scores)):
        shortlist.scores[rank] = math.inf


@inline
def score_to_beat(shortlist: Shortlist) -> float:
    """Return the score of the last rank."""
    return shortlist.scores[len(shortlist.scores) - 1]


@inline
def qualifies(shortlist: Shortlist, score: float) -> bool:
    """Whether a candidate with this score earns a rank."""
    return is_clearly_less(score, score_to_beat(shortlist))


@inline
def insert(shortlist: Shortlist, score: float, candidate: Candidate) -> None:
    """List a candidate whose score `qualifies`, unless the same tree is listed already."""
    scores, candidates = shortlist
    rank = len(scores) - 1
    for other in range(rank):
        if candidates[other, KEY] == candidate.key and scores[other] < math.inf:
            return
    while rank > 0 and is_clearly_less(score, scores[rank - 1]):
        scores[rank] = scores[rank - 1]
        for column in range(_COLUMNS):
            candidates[rank, column] = candidates[rank - 1, column]
        rank -= 1
    scores[rank] = score
    candidates[rank, KEY] = candidate.key
    candidates[rank, ROW] = candidate.row
    candidates[rank, POSITION] = candidate.position
    candidates[rank, SLOT] = candidate.slot


@inline
def build_listed_trees(graph: Graph, shortlist: Shortlist, beam: Trees, first_row: int) -> int:
    """Write the listed trees to the beam from `first_row` on, and return how many there are.

    Each tree's score is stored as its distance.
    """
    scores, candidates = shortlist
    rank = 0
    while rank < len(scores) and scores[rank] < math.inf:
        row = first_row + rank
        copy_tree(beam, candidates[rank, ROW], beam, row)
        if candidates[rank, SLOT] != NO_LEAF:
            add_leaf(graph, beam, row, candidates[rank, POSITION], candidates[rank, SLOT])
        beam.distances[row] = scores[rank]
        rank += 1
    return rank
