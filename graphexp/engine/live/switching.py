"""The verdicts that change when another snapshot takes over."""

import math

import numpy as np
import polars as pl

from graphexp.engine.graph.shape import REVIEW, SPAM
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.registry import UNKNOWN
from graphexp.v1 import audit_pb2 as pb


def flagged_ids(graph: LiveGraph) -> pl.Series:
    """Return the ids of all reviews that are flagged now."""
    snapshot, records = graph.snapshot, graph.memory.records
    stored_count = len(snapshot.nodes_of())
    flagged = snapshot.reach_threshold(snapshot.default_targets())
    is_review = records["is_review"]
    nodes, verdicts = records["node"][is_review], records["was_flagged"][is_review]
    is_stored = nodes < stored_count
    flagged[nodes[is_stored]] = verdicts[is_stored]
    added = [graph.registry.id_of(node) for node in nodes[~is_stored & verdicts].tolist()]
    stored = snapshot.ids_of(np.flatnonzero(flagged))
    return pl.concat([stored.alias("id"), pl.Series("id", added, pl.String)])


def changed_verdicts(old: LiveGraph, new: LiveGraph) -> list[bool]:
    """Return the new verdict of each review on which two graphs differ."""
    return [change.flagged for change in changes_at_switch(flagged_ids(old), new)]


def changes_at_switch(
    flagged_before: pl.Series, graph: LiveGraph, cause: str = "compaction"
) -> list[pb.VerdictUpdate]:
    """Compare the old graph's `flagged_ids` with the new graph, which has reached the switch."""
    flagged_now = flagged_ids(graph)
    changes = []
    for flagged, ids, others in (
        (True, flagged_now, flagged_before),
        (False, flagged_before, flagged_now),
    ):
        changed = ids.filter(~ids.is_in(others.implode())).sort().to_list()
        for review_id, belief in zip(changed, _beliefs(graph, changed), strict=True):
            change = pb.VerdictUpdate(
                review_id=review_id,
                flagged=flagged,
                belief=belief,
                position=graph.position,
                cause_id=graph.snapshot.id,
                cause=cause,
            )
            changes.append(change)
    return changes


def _beliefs(graph: LiveGraph, review_ids: list[str]) -> list[float]:
    """A review that the new snapshot lacks, as one built by hand may, gets 0."""
    nodes = np.array([graph.registry.node_of(review, REVIEW) for review in review_ids], np.int64)
    is_known = nodes != UNKNOWN
    log_beliefs = np.full(len(nodes), -math.inf)
    searchable, rows = graph.rows_of(nodes[is_known])
    log_beliefs[is_known] = searchable.log_beliefs[rows, SPAM]
    return np.exp(log_beliefs).tolist()
