"""Search results as serialised `Explanation` messages. Bare numbers are the proto's fields."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.jit import inline, kernel, routine
from graphexp.engine.model.arrays import Bytes, Flags, Floats, Ints
from graphexp.engine.model.sweeps import total
from graphexp.engine.search.attribution import (
    LISTED_TERMS,
    Pair,
    contest,
    link_slots,
    message_odds,
    prior_log_odds,
    split,
    what_if,
)
from graphexp.engine.search.graph import Graph, slots_of
from graphexp.engine.search.scoring import Work, aim, distance, new_work, prepare_general
from graphexp.engine.search.trees import Settings, Trees, position_of
from graphexp.engine.search.union import Union, unite
from graphexp.engine.search.wire import (
    Texts,
    begin,
    end,
    put_double,
    put_doubles,
    put_number,
    put_text,
)

FIXED_WORDS = ("review", "reviewer", "product", "node", "prior", "remainder")
_NODE, _PRIOR, _REMAINDER, _SNAPSHOT_ID, _FEATURE_NAMES = 3, 4, 5, 6, 7


class Legend(NamedTuple):
    """What an explanation says about nodes, beyond the graph."""

    ids: Texts
    words: Texts
    """`FIXED_WORDS`, the snapshot's id, then the feature names of each kind."""
    reviews: int
    """0 in any other network."""
    reviewers: int
    flagged: Flags
    feature_values: NDArray[np.float32]
    feature_tails: NDArray[np.float32]


class Page(NamedTuple):
    """Where an explanation is written, and scratch space."""

    out: Bytes
    belief: Floats
    slots: Ints
    """(2, LISTED_TERMS): a row for each level of the attribution."""
    strengths: Floats


@kernel
def encode(
    graph: Graph,
    legend: Legend,
    found: Trees,
    proven: Flags,
    settings: Settings,
    rule: tuple[float, float],
    most_bytes: int,
) -> tuple[Bytes, Ints]:
    """The messages end to end, and their offsets. `rule` is the threshold and its log cutoff."""
    classes, work = graph.priors.shape[1], new_work(settings.size, graph.priors.shape[1])
    out, offsets = np.empty(2 * most_bytes, np.uint8), np.zeros(len(proven) + 1, np.int64)
    scratch = np.zeros(classes), np.zeros((2, LISTED_TERMS), np.int64), np.zeros(LISTED_TERMS)
    for index in range(len(proven)):
        at, base = offsets[index], index * settings.stride
        if at + most_bytes > len(out):
            full, out = out, np.empty(4 * len(out), np.uint8)
            for byte in range(at):
                out[byte] = full[byte]
        page, target = Page(out, *scratch), found.nodes[base, 0] + 0
        aim(graph, work, target)
        at = put_text(out, at, 1, legend.ids, target)
        at = put_text(out, at, 2, legend.words, _SNAPSHOT_ID)
        at = put_doubles(out, at, 3, work.goal[0], 1.0)
        at = put_doubles(out, at, 4, work.goal[1], 1.0)
        for row in range(base, base + settings.stride):
            if found.sizes[row]:
                start = begin(out, at, 5 if row < base + settings.kept else 7)
                at = _tree(graph, legend, page, start, work, found, row)
                at = end(out, start, put_number(out, at, 3, proven[index] and row == base))
        at = _union(graph, legend, page, at, work, unite(graph, found, base, settings.kept))
        at = _attribution(graph, legend, page, at, target)
        if legend.reviews and _kind(graph, legend, target) == 0:
            at = _review(graph, legend, page, at, found, base, rule)
        offsets[index + 1] = _prior_features(graph, legend, page, at, target)
    return out, offsets


@inline
def _kind(graph: Graph, legend: Legend, node: int) -> int:
    if legend.reviews == 0:
        return _NODE
    if node >= graph.stored:
        return node - graph.stored
    return (node >= legend.reviews) + (node >= legend.reviews + legend.reviewers)


@inline
def _degree(graph: Graph, node: int, target: int) -> int:
    """A fresh review counts for its accounts, although their lists lack it."""
    first, stop = slots_of(graph, node)
    if target < graph.stored:
        return stop - first
    own = graph.offsets[target]
    return stop - first + (node == graph.neighbors[own] or node == graph.neighbors[own + 1])


@inline
def _name(graph: Graph, legend: Legend, out: Bytes, at: int, node: int) -> int:
    at = put_text(out, at, 1, legend.ids, node)
    return put_text(out, at, 2, legend.words, _kind(graph, legend, node))


@routine
def _node(
    graph: Graph,
    legend: Legend,
    page: Page,
    at: int,
    link: tuple[int, int, int, int],
    message: Floats,
) -> int:
    """`link` is the target, the node, its parent's index and the slot between them."""
    (target, node, parent, slot), out = link, page.out
    start = begin(out, at, 4)
    at = _name(graph, legend, out, start, node)
    at = put_number(out, at, 3, 1 if node == target else 2 * parent)  # sint32: zigzag
    at = put_number(out, at, 4, _degree(graph, node, target))
    at = put_doubles(out, at, 5, graph.priors[node], 1.0)
    for x in range(len(page.belief)):
        page.belief[x] = math.exp(graph.log_beliefs[node, x])
    at = put_doubles(out, at, 6, page.belief, 1.0)
    if node != target:
        at = put_doubles(out, at, 7, message, total(message))
        at = put_number(out, at, 8, graph.types[slot] >> 1)
        at = put_number(out, at, 9, 1 - (graph.types[slot] & 1))
    return end(out, start, at)


@inline
def _tree(
    graph: Graph, legend: Legend, page: Page, at: int, work: Work, trees: Trees, row: int
) -> int:
    prepare_general(graph, work, trees, row)
    at = put_double(page.out, at, 1, trees.distances[row])
    at = put_doubles(page.out, at, 2, work.products[0], total(work.products[0]))
    nodes, parents, slots = trees.nodes[row], trees.parents[row], trees.slots[row]
    for index in range(trees.sizes[row]):
        link = nodes[0], nodes[index], parents[index], slots[index]
        at = _node(graph, legend, page, at, link, work.messages[index])
    return at


@inline
def _union(graph: Graph, legend: Legend, page: Page, at: int, work: Work, union: Union) -> int:
    out, nodes = page.out, union.nodes
    start = begin(out, at, 6)
    at = put_double(out, start, 1, distance(work.goal, union.belief))
    at = put_doubles(out, at, 2, union.belief, 1.0)
    at = put_number(out, at, 3, len(union.edges) < len(nodes))
    for index in range(len(nodes)):
        link = nodes[0], nodes[index], union.parents[index], union.slots[index]
        at = _node(graph, legend, page, at, link, union.messages[index])
    for index in range(len(union.edges)):
        at = edge = begin(out, at, 5)
        for column in range(3):
            at = put_number(out, at, column + 1, union.edges[index, column])
        at = end(out, edge, at)
    return end(out, start, put_number(out, at, 6, union.converged))


@inline
def _logistic(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))


@routine
def _term(legend: Legend, out: Bytes, at: int, who: tuple[int, int, int], log_odds: float) -> int:
    """`who` is the node or -1, the word for its kind, and the number of summands."""
    if who[0] >= 0:
        at = put_text(out, at, 1, legend.ids, who[0])
    at = put_text(out, at, 2, legend.words, who[1])
    at = put_double(out, at, 3, log_odds)
    at = put_double(out, at, 4, _logistic(log_odds))
    return put_number(out, at, 5, who[2])


@inline
def _message_term(graph: Graph, legend: Legend, out: Bytes, at: int, slot: int, pair: Pair) -> int:
    sender = graph.neighbors[slot]
    log_odds = math.log(message_odds(graph, slot, pair))
    return _term(legend, out, at, (sender, _kind(graph, legend, sender), 1), log_odds)


@inline
def _attribution(graph: Graph, legend: Legend, page: Page, at: int, target: int) -> int:
    out, pair = page.out, contest(graph, target)
    is_review = _kind(graph, legend, target) == 0
    listed, others, rest = split(graph, target, -1, pair, page.slots[0], page.strengths)
    start = begin(out, at, 9)
    prior = prior_log_odds(graph, target, pair)
    at = end(out, start, _term(legend, out, start, (target, _PRIOR, 1), prior))
    for slot in page.slots[0, :listed]:
        start = begin(out, at, 9)
        at = _message_term(graph, legend, out, start, slot, pair)
        if is_review:
            at = _inputs(graph, legend, page, at, graph.neighbors[slot], target, pair)
        at = end(out, start, at)
    if others:
        start = begin(out, at, 9)
        at = end(out, start, _term(legend, out, start, (-1, _REMAINDER, others), rest))
    belief = graph.log_beliefs[target]
    at = put_double(out, at, 10, belief[pair[0]] - belief[pair[1]])
    return put_number(out, put_number(out, at, 11, pair[0]), 12, pair[1])


@inline
def _inputs(
    graph: Graph, legend: Legend, page: Page, at: int, account: int, review: int, pair: Pair
) -> int:
    out = page.out
    listed, others, rest = split(graph, account, review, pair, page.slots[1], page.strengths)
    for index in range(-1, listed + (others > 0)):
        start = begin(out, at, 6)
        if index < 0:
            at = _term(
                legend, out, start, (account, _PRIOR, 1), prior_log_odds(graph, account, pair)
            )
        elif index < listed:
            at = _message_term(graph, legend, out, start, page.slots[1, index], pair)
        else:
            at = _term(legend, out, start, (-1, _REMAINDER, others), rest)
        at = end(out, start, at)
    return at


@inline
def _review(
    graph: Graph,
    legend: Legend,
    page: Page,
    at: int,
    trees: Trees,
    row: int,
    rule: tuple[float, float],
) -> int:
    """The features, the verdict and the what-if results."""
    out, review, (threshold, cutoff) = page.out, trees.nodes[row, 0] + 0, rule
    at = start = begin(out, at, 8)
    slots = link_slots(graph, review)
    for side in range(2):
        account = graph.neighbors[slots[side]]
        at = put_number(out, at, 1 + side, position_of(trees, row, account) >= 0)
        at = put_number(out, at, 3 + side, _degree(graph, account, review))
    at = start = begin(out, end(out, start, at), 13)
    own = review < len(legend.flagged)
    at = put_number(
        out, at, 1, legend.flagged[review] if own else graph.log_beliefs[review, 1] >= cutoff
    )
    at = put_number(out, put_double(out, at, 2, threshold), 3, own)
    at = start = begin(out, end(out, start, at), 14)
    outcomes = what_if(graph, review)
    for index in range(3):
        belief, outcome = _logistic(outcomes[index]), begin(out, at, index + 1)
        at = put_double(out, put_double(out, outcome, 1, belief), 2, outcomes[index])
        at = end(out, outcome, put_number(out, at, 3, math.log(belief) >= cutoff))
    return put_number(out, end(out, start, at), 15, review >= graph.stored)


@inline
def _prior_features(graph: Graph, legend: Legend, page: Page, at: int, target: int) -> int:
    out, width = page.out, legend.feature_tails.shape[1]
    if width == 0:
        return at
    is_review = _kind(graph, legend, target) == 0
    for index in range(3 if is_review else 1):
        node = graph.neighbors[link_slots(graph, target)[index - 1]] + 0 if index else target
        if node >= graph.stored:
            continue
        tails, names = (
            legend.feature_tails[node],
            _FEATURE_NAMES + width * _kind(graph, legend, node),
        )
        for rank in range(width):
            for column in range(width):
                if not math.isnan(tails[column]) and _rank(tails, column) == rank:
                    start = begin(out, at, 16)
                    at = _name(graph, legend, out, start, node)
                    at = put_text(out, at, 3, legend.words, names + column)
                    at = put_double(out, at, 4, legend.feature_values[node, column] + 0.0)
                    at = end(out, start, put_double(out, at, 5, tails[column] + 0.0))
    return at


@inline
def _rank(values: NDArray[np.float32], index: int) -> int:
    rank = 0
    for other in range(len(values)):
        rank += values[other] < values[index] or (other < index and values[other] == values[index])
    return rank
