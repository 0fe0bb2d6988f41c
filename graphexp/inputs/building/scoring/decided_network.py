"""Lets decisions and the use of links set a network's priors, as they do in a live graph."""

from dataclasses import replace

import numpy as np
import polars as pl

from graphexp.engine.decisions.account_sizes import AccountSizes
from graphexp.engine.decisions.fairness import fair_log_beliefs
from graphexp.engine.decisions.standings import Standings, shared_link_prior
from graphexp.engine.decisions.table import AFTER_ALL_TIMES, Target
from graphexp.engine.detector.priors import overridden
from graphexp.engine.detector.threshold import DEFAULT_TOP, Thresholds, top_threshold
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Numbers
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.engine.inference.network import Network
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    DECISIONS_TABLE,
    FAIR_BELIEFS_TABLE,
    LINK_USES_TABLE,
    OVERRIDES_TABLE,
)
from graphexp.inputs.building.columns.numbering import NOT_FOUND, positions
from graphexp.inputs.building.history.decision_tables import place_decisions
from graphexp.inputs.building.history.link_uses import count_link_uses
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables.summary import Summary


def with_standings(network: Network, summary: Summary) -> Network:
    """Return the network with those priors, and with the tables that a live graph goes on from."""
    tables, further = dict(network.tables), network.shape.further_links
    count_link_uses(tables, tables["reviews"], further)
    for kind in network.detector.switches.intersection(further):
        _give_link_priors(network, kind, tables[LINK_USES_TABLE])
    network = replace(network, tables=tables)
    if DECISIONS_TABLE not in tables:
        return network
    place_decisions(tables)
    sizes = AccountSizes(lambda: _account_sizes(network))
    standings = Standings(
        network.detector, tables[DECISIONS_TABLE], tables.get(LINK_USES_TABLE), sizes
    )
    nodes = _affected_nodes(network, standings)
    _count(standings, nodes, summary)
    if not nodes:
        return network
    fair = fair_log_beliefs(network, standings, nodes, _moments(tables))
    tables[FAIR_BELIEFS_TABLE] = pl.DataFrame({"log_belief": fair})
    numbers = np.array(list(nodes.values()))
    forced, shifts = np.array(list(map(standings.override_of, nodes))).T
    own = network.priors[numbers, SPAM]
    overrides = pl.DataFrame({"node": numbers, "own": own, "prior": forced, "shift": shifts})
    tables[OVERRIDES_TABLE] = overrides.sort("node")
    _set_priors(network, numbers, list(map(overridden, own, forced, shifts)))
    if network.detector.thresholds.beliefs:
        return network
    # Decided spam is certain, and would use up the flags.
    thresholds = Thresholds.single(top_threshold(np.exp(fair), DEFAULT_TOP))
    return replace(network, detector=replace(network.detector, thresholds=thresholds))


def _account_sizes(network: Network) -> tuple[pl.Series, Numbers]:
    accounts, counts = (
        network.nodes_of("reviewer"),
        scratch.counts_of(network.targets, len(network.ids)),
    )
    return network.ids_of_kind("reviewer"), counts[accounts.start : accounts.stop]


def _set_priors(network: Network, nodes: np.ndarray, spam: Floats | list[float]) -> None:
    network.priors[nodes, SPAM], network.priors[nodes, GENUINE] = spam, 1 - np.asarray(spam)


def _give_link_priors(network: Network, kind: str, uses: pl.DataFrame) -> None:
    counts = uses.filter(pl.col("reviews") > 0, kind=kind).group_by("link").len().sort("link")
    digests = id_digests(network.ids_of_kind(kind))
    accounts = counts["len"].to_numpy()[counts["link"].to_numpy().searchsorted(digests)]
    nodes = network.nodes_of(kind)
    _set_priors(network, np.arange(nodes.start, nodes.stop), shared_link_prior(accounts))


def _affected_nodes(network: Network, standings: Standings) -> dict[Target, int]:
    wanted = standings.affected_nodes()
    nodes: dict[Target, int] = {}
    for kind in network.kinds:
        digests = [digest for of_kind, digest in wanted if of_kind == kind]
        ids, first = network.ids_of_kind(kind), network.nodes_of(kind).start
        if kind == "review":  # These are too many to hash them all.
            rows = [standings.decisions[kind, digest] for digest in digests]
            places = positions(
                pl.Series([row.target_id or "" for row in rows], dtype=pl.String), ids
            )
            found = zip(digests, places.tolist(), strict=True)
            nodes |= {(kind, digest): place for digest, place in found if place != NOT_FOUND}
            continue
        for rows_of_kind in scratch.blocks(len(ids) if digests else 0):
            some = id_digests(ids[rows_of_kind])
            for place in np.flatnonzero(np.isin(some, np.array(digests, np.uint64))).tolist():
                nodes[kind, int(some[place])] = first + rows_of_kind.start + place
    return nodes


def _moments(tables: Tables) -> Floats:
    """A review without a time came before every decision."""
    reviews = tables["reviews"]
    moments = np.full(reviews.height, -np.inf)
    if "time" in reviews:
        moments = (reviews["time"].dt.epoch("us") / 1e6).fill_null(-np.inf).to_numpy()
    if ARRIVALS_TABLE not in tables:
        return moments
    digests = pl.DataFrame({"review": id_digests(reviews["review_id"])})
    arrivals = digests.join(tables[ARRIVALS_TABLE], "review", how="left", maintain_order="left")
    came_at = arrivals["position"].fill_null(0).to_numpy()
    return np.where(came_at > 0, AFTER_ALL_TIMES + came_at, moments)


def _count(standings: Standings, nodes: dict[Target, int], summary: Summary) -> None:
    summary.counts["decisions"] = len(standings.decisions)
    waiting = [
        target
        for target, row in standings.decisions.items()
        if target not in nodes and row.target_id is not None
    ]
    text = "Decisions on ids that no review has, which count once one does: {}."
    summary.count_rule("waiting_decisions", len(waiting), text)
    links = [target for target in nodes if target[0] in standings.further_links]
    incriminated = sum(standings.override_of(link).prior == 1 for link in links)
    summary.count_rule("incriminated_links", incriminated, "Links that decisions incriminate: {}.")
