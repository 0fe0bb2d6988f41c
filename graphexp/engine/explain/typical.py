"""The terms of a review's log-odds, and what they are in a typical review of a snapshot."""

import math
import threading
from typing import NamedTuple

import numpy as np

from graphexp.common.formatting import CERTAIN_LOG
from graphexp.common.threads import map_ahead
from graphexp.engine.explain.attribution import SPAM_AGAINST_GENUINE, message_odds, prior_log_odds
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Indices, read_only
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEWER_LINK
from graphexp.engine.graph.view import Graph, edge_type_of, graph_of, link_count, slots_of
from graphexp.engine.jit import inline, kernel, routine
from graphexp.engine.snapshot import Snapshot

# The rows of `review_terms`, which sum to the log-odds. Each further link's follows the product's.
PRIOR_ROW, REVIEWER_PRIOR_ROW, REVIEWER_HISTORY_ROW, PRODUCT_ROW = range(4)
REVIEWER_ROW, LOG_ODDS_ROW = -2, -1
"""`Typical` has these two sums after those."""

_MOST_SAMPLED = 1 << 17
_MOST_QUANTILES = 1 << 12
_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
_DECIMALS = 10  # Rounding keeps an answer independent of the order of a machine's sums.
_TIED = 1e-6  # Terms this close rank alike, since BP leaves equal messages slightly apart.
_MOST_KEPT = 16
_THREADS = 2  # A worker is not ready until it has read every review.

_kept: dict[str, "Typical"] = {}
_keeping = threading.Lock()


class Typical(NamedTuple):
    """How each term is spread over a snapshot's reviews, without those whose prior is certain."""

    means: Floats
    """(rows,)"""
    quantiles: Floats
    """(rows, quantiles): evenly spaced and ascending; of a sample, if there are many reviews."""


def typical_of(snapshot: Snapshot) -> Typical:
    """Return a snapshot's typical review. The first call for a snapshot reads all its reviews."""
    if not snapshot.is_review_network:
        return no_typical()
    with _keeping:
        typical = _kept.pop(snapshot.id, None)
    typical = typical or _measure(graph_of(snapshot.arrays), len(snapshot.nodes_of()))
    with _keeping:
        _kept[snapshot.id] = typical
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return typical


def no_typical() -> Typical:
    """Return what stands in for the typical review of a graph that has none."""
    return Typical(read_only(np.zeros(0)), read_only(np.zeros((0, 0))))


def _measure(graph: Graph, review_count: int) -> Typical:
    means = _with_sums(np.round(_mean_terms(graph, review_count), _DECIMALS))
    terms = _uncertain_terms(graph, _sample(review_count))
    ascending = _with_sums(terms if terms.size else np.zeros((len(terms), 1)))
    ascending.sort(axis=1)
    sampled = ascending.shape[1]
    kept = min(sampled, _MOST_QUANTILES)
    middles = ((np.arange(kept) + 0.5) * sampled / kept).astype(np.int64)
    return Typical(read_only(means), read_only(ascending[:, middles]))


def _sample(review_count: int) -> Indices:
    """Return all reviews, or some that are spread evenly and follow no pattern in the ids."""
    if review_count <= _MOST_SAMPLED:
        return np.arange(review_count, dtype=np.uint32)
    places = np.arange(_MOST_SAMPLED)
    offsets = places * _GOLDEN_SECTION % 1
    return ((places + offsets) * (review_count / _MOST_SAMPLED)).astype(np.uint32)


def _with_sums(terms: Floats) -> Floats:
    """Add `REVIEWER_ROW` and `LOG_ODDS_ROW` to the rows of the summands."""
    reviewer = terms[REVIEWER_PRIOR_ROW] + terms[REVIEWER_HISTORY_ROW]
    return np.array([*terms, reviewer, terms.sum(axis=0)])


@kernel
def review_terms(graph: Graph, reviews: Indices) -> Floats:
    """Return the summands of these reviews' log-odds: (rows, reviews). Pass them read-only.

    A link that a review lacks adds 0.
    """
    terms = np.zeros((PRODUCT_ROW + link_count(graph) - PRODUCT_LINK, len(reviews)))
    for index in range(len(reviews)):
        terms[PRIOR_ROW, index] = prior_log_odds(graph, reviews[index], SPAM_AGAINST_GENUINE)
        first, end = slots_of(graph, reviews[index])
        for slot in range(first, end):
            link = edge_type_of(graph.types[slot])
            if link == REVIEWER_LINK:
                parts = reviewer_parts(graph, slot)
                terms[REVIEWER_PRIOR_ROW, index], terms[REVIEWER_HISTORY_ROW, index] = parts
            else:
                odds = message_odds(graph, slot, SPAM_AGAINST_GENUINE)
                terms[PRODUCT_ROW + link - PRODUCT_LINK, index] = math.log(odds)
    return terms


def _uncertain_terms(graph: Graph, reviews: Indices) -> Floats:
    """A decided review is no typical one, and its infinite prior would drown the others."""
    terms = review_terms(graph, read_only(reviews))
    is_uncertain = np.abs(terms[PRIOR_ROW]) < CERTAIN_LOG
    return terms if is_uncertain.all() else terms.compress(is_uncertain, axis=1)


def _mean_terms(graph: Graph, review_count: int) -> Floats:
    def sums_and_count(rows: slice) -> tuple[Floats, int]:
        terms = _uncertain_terms(graph, np.arange(rows.start, rows.stop, dtype=np.uint32))
        return terms.sum(axis=1), terms.shape[1]

    by_block = map_ahead(sums_and_count, scratch.blocks(review_count), threads=_THREADS)
    sums, counts = zip(*by_block, strict=True)
    return np.asarray(np.sum(sums, axis=0) / max(sum(counts), 1))


@inline
def reviewer_parts(graph: Graph, slot: int) -> tuple[float, float]:
    """Split the message in a review's slot for its reviewer, in log-odds.

    Returns what the account would send on its prior alone, and what its other reviews add.
    """
    on_prior_alone = math.log(graph.leaf_odds[slot])
    message = math.log(message_odds(graph, slot, SPAM_AGAINST_GENUINE))
    return on_prior_alone, message - on_prior_alone


@inline
def median_of(typical: Typical, row: int) -> float:
    return typical.quantiles[row, typical.quantiles.shape[1] // 2]


@routine
def rank_of(typical: Typical, row: int, value: float, from_the_top: bool) -> float:
    """Return the share of the reviews whose term is at least as high, or else at least as low.

    It is never 0: it is at least the share that one quantile stands for.
    """
    ascending = typical.quantiles[row]
    boundary = value - _TIED if from_the_top else value + _TIED
    below, end = 0, len(ascending)
    while below < end:
        middle = (below + end) // 2
        if ascending[middle] < boundary or (ascending[middle] == boundary and not from_the_top):
            below = middle + 1
        else:
            end = middle
    count = len(ascending) - below if from_the_top else below
    return max(count, 1) / len(ascending)
