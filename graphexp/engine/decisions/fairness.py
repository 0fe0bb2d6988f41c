"""The beliefs by which a detector is judged: without a review's own decision, or any later one.

No single run of BP gives those, since each review has its own past. So BP runs without decisions,
and each review's account and links then get the decisions that came before it. What those would
have done further away is left out, which errs against the detector.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.decisions.standings import Standings
from graphexp.engine.decisions.table import Target
from graphexp.engine.detector.threshold import log_probabilities
from graphexp.engine.graph.arrays import (
    LOG_ZERO,
    SLOTS_PER_EDGE,
    Floats,
    Ints,
    floored,
    orient_potentials,
    owners_of,
)
from graphexp.engine.graph.shape import GENUINE, REVIEWER_LINK, SPAM
from graphexp.engine.inference.adjacency import adjacency_of
from graphexp.engine.inference.bp import BPOptions, propagate
from graphexp.engine.inference.network import Network

_CERTAIN = -LOG_ZERO


class _Edges(NamedTuple):
    """The reviews' links of one kind after BP. Messages are in log-odds."""

    reviews: Ints
    linked: Ints
    incoming: Floats
    outgoing: Floats


def fair_log_beliefs(
    undecided: Network, standings: Standings, nodes: Mapping[Target, int], moments: Floats
) -> Floats:
    """Return each review's log-belief in spam.

    Args:
        undecided: The network with the priors that it would have without decisions.
        nodes: The number of each of the `affected_nodes` that the network has.
        moments: That of each review, as `AFTER_ALL_TIMES` describes.
    """
    graph, potentials = adjacency_of(undecided), undecided.detector.potentials
    oriented = orient_potentials(potentials.values())
    inference = propagate(graph, undecided.priors, oriented, BPOptions())
    log_odds = inference.log_beliefs[:, SPAM] - inference.log_beliefs[:, GENUINE]
    owners = owners_of(graph.offsets, slice(0, int(graph.offsets[len(moments)])))

    def edges_of(link: int) -> _Edges:
        slots = np.flatnonzero(graph.types[: len(owners)] == SLOTS_PER_EDGE * link)
        incoming, outgoing = (
            np.log(inference.messages[each, SPAM] / inference.messages[each, GENUINE])
            for each in (slots, graph.reverse[slots])
        )
        return _Edges(owners[slots], graph.neighbors[slots].astype(np.int64), incoming, outgoing)

    gains = np.zeros(len(moments))
    for link, (kind, potential) in enumerate(potentials.items()):
        if kind == "product":
            continue
        edges = edges_of(link)
        if link == REVIEWER_LINK:
            steps = _steps_of_accounts(standings, nodes, moments, edges)
        else:
            steps = _steps_of_links(standings, nodes, moments, kind)
        added = _added_before(steps, edges.linked, moments[edges.reviews])
        moved = np.flatnonzero(added)
        evidence = log_odds[edges.linked[moved]].clip(-_CERTAIN / 2, _CERTAIN / 2)
        evidence += added[moved] - edges.outgoing[moved]
        gains[edges.reviews[moved]] += _passed_on(potential, evidence) - edges.incoming[moved]
    with_gains = log_probabilities(log_odds[: len(moments)] + gains)
    return np.where(gains == 0, inference.log_beliefs[: len(moments), SPAM], with_gains)


_Step = tuple[int, float, float]
"""A linked node, a moment, and what is added to the node's log-odds from then on."""


def _steps_of_accounts(
    standings: Standings, nodes: Mapping[Target, int], moments: Floats, edges: _Edges
) -> list[_Step]:
    steps = []
    for target, row in standings.decisions.items():
        if row.kind == "reviewer" and target in nodes:
            # It outweighs any number of its reviews' decisions.
            steps.append((nodes[target], row.moment, _CERTAIN**2 * (1 if row.spam else -1)))
        elif row.account is not None and ("reviewer", row.account) in nodes:
            added = standings.certain_messages[bool(row.spam)]
            if row.spam and standings.spam_settles(row.account):
                added = _CERTAIN
            elif standings.accounts_are_silent:
                added = 0.0
            elif target in nodes:  # Every review has an account, so it is that edge's number too.
                added -= edges.outgoing[nodes[target]]
            moment = _not_before_its_review(row.moment, nodes.get(target), moments)
            steps.append((nodes["reviewer", row.account], moment, added))
    return steps


def _steps_of_links(
    standings: Standings, nodes: Mapping[Target, int], moments: Floats, kind: str
) -> list[_Step]:
    steps = []
    for link, node in nodes.items():
        if link[0] != kind:
            continue
        if row := standings.decisions.get(link):
            steps.append((node, row.moment, _CERTAIN * (1 if row.spam else -1)))
        elif standings.override_of(link).prior == 1:
            since = sorted(
                min(
                    _not_before_its_review(row.moment, nodes.get((row.kind, row.target)), moments)
                    for row in rows
                )
                for rows in standings.grounds_of(link)
            )
            needed = standings.spam_accounts_needed(link) or len(since)
            steps.append((node, since[needed - 1], _CERTAIN))
    return steps


def _not_before_its_review(moment: float, node: int | None, moments: Floats) -> float:
    """So a decision that was sent ahead of its review does not count for that review."""
    if node is None or node >= len(moments):
        return moment
    return max(moment, moments.item(node))


def _added_before(steps: list[_Step], linked: Ints, moments: Floats) -> Floats:
    """Return for each pair of a linked node and a moment the sum of that node's earlier steps."""
    schema = {"node": pl.Int64, "moment": pl.Float64, "added": pl.Float64}
    sums = pl.DataFrame(steps, schema, orient="row").sort("moment", "node", "added")
    sums = sums.with_columns(pl.col("added").cum_sum().over("node"))
    pairs = pl.DataFrame({"node": linked, "moment": moments}).with_row_index()
    joined = (
        pairs.filter(pl.col("node").is_in(sums["node"].implode()))
        .sort("moment")
        .join_asof(sums, on="moment", by="node", allow_exact_matches=False, check_sortedness=False)
    )
    added = np.zeros(len(linked))
    added[joined["index"].to_numpy()] = joined["added"].fill_null(0).to_numpy()
    return added


def _passed_on(potential: Floats, log_odds: Floats) -> Floats:
    """Return the messages of linked nodes whose evidence has these log-odds."""
    beliefs = np.exp(log_probabilities(np.array([-log_odds, log_odds])))
    weights = floored(potential) @ beliefs
    return np.log(weights[SPAM] / weights[GENUINE])
