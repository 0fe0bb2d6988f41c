"""The best distinct extensions met so far in one step of a beam search."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import allocating, inline
from graphexp.engine.model.arrays import Floats, Ints
from graphexp.engine.search.graph import Graph
from graphexp.engine.search.trees import Trees, attach, beats, copy_tree

Candidate = tuple[int, int, int, int]
"""The extended tree's key; the row of the tree to extend; the position and slot to extend it at."""


class Shortlist(NamedTuple):
    """Best first. An infinite score marks a free place; the last score is the one to beat."""

    scores: Floats
    """(width,)"""
    entries: Ints
    """(width, 4): candidates."""


@allocating
def new_shortlist(width: int) -> Shortlist:
    return Shortlist(np.zeros(width), np.zeros((width, 4), np.int64))


@inline
def clear(shortlist: Shortlist) -> None:
    for at in range(len(shortlist.scores)):
        shortlist.scores[at] = math.inf


@inline
def bar(shortlist: Shortlist) -> float:
    return shortlist.scores[len(shortlist.scores) - 1]


@inline
def offer(shortlist: Shortlist, score: float, candidate: Candidate) -> None:
    """Insert a candidate that beats the bar, unless its tree is listed already."""
    scores, entries = shortlist
    at = len(scores) - 1
    for other in range(at):
        if entries[other, 0] == candidate[0] and scores[other] < math.inf:
            return
    while at > 0 and beats(score, scores[at - 1]):
        scores[at] = scores[at - 1]
        for field in range(4):
            entries[at, field] = entries[at - 1, field]
        at -= 1
    scores[at] = score
    entries[at, 0], entries[at, 1], entries[at, 2], entries[at, 3] = candidate


@inline
def grow(graph: Graph, shortlist: Shortlist, beam: Trees, first: int) -> int:
    """Write the listed trees to the rows from `first` on; returns how many there are.

    A negative slot stands for a tree that is carried over as it is.
    """
    scores, entries = shortlist
    count = 0
    while count < len(scores) and scores[count] < math.inf:
        copy_tree(beam, entries[count, 1], beam, first + count)
        if entries[count, 3] >= 0:
            attach(graph, beam, first + count, entries[count, 2], entries[count, 3])
        beam.distances[first + count] = scores[count]
        count += 1
    return count
