"""The reviews that a live graph has removed. Each counts in an audit with its last verdict.

Without them, taking down the spam that was caught would leave only the spam that was missed.
"""

import numpy as np
import polars as pl

from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.detector.threshold import log_odds, log_probabilities
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import LOG_ZERO, Flags, Floats, Indices
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.live.stored_tables import REMOVED_TABLE
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE

_NO_ROWS = pl.DataFrame(
    schema={
        **dict.fromkeys(("_row", "_place"), pl.UInt32),
        **dict.fromkeys(("_is_scored", "_audited_flagged"), pl.Boolean),
        "_review": pl.UInt64,
    }
)


def removed_rows(flagging: Flagging) -> pl.DataFrame:
    """Returns their table, with each one's `_row`, and its `_log_belief` and `_audited_flagged`.

    `_graph_flagged` is the beliefs' verdict, and `_score` what the audited detector ranks by.
    `_place` is the row's entry in a detector's `Verdicts`, and `_is_scored` says if it has any.
    """
    table = flagging.snapshot.table(REMOVED_REVIEWS_TABLE)
    if table is None:
        return _NO_ROWS
    degrees = table["_reviewer_degree"].to_numpy()
    log_beliefs = _on_present_scale(
        table, flagging.snapshot.detector.thresholds.log_cutoffs(degrees)
    )
    flagged = table["_last_flagged"].to_numpy()
    if flagging.options.threshold is not None or flagging.options.top:
        flagged = log_beliefs >= flagging.thresholds.log_cutoffs(degrees)
    places = len(flagging.snapshot.nodes_of()) + np.arange(table.height, dtype=np.uint32)
    verdicts, scores = flagging.verdicts, flagging.own_scores
    return table.with_row_index("_row").with_columns(
        _place=places,
        _log_belief=log_beliefs,
        _graph_flagged=flagged,
        _is_scored=flagging.are_scored(places),
        _audited_flagged=flagged if verdicts is None else verdicts.flagged[places],
        _score=log_beliefs if scores is None else scores[places],
    )


def _on_present_scale(table: pl.DataFrame, log_cutoffs: Floats) -> Floats:
    """Under a later detector, a review stays as far from its threshold as it was, in log-odds."""
    then, log_beliefs = table["_log_cutoff"].to_numpy(), table["_log_belief"].to_numpy()
    belief, old_cutoff, new_cutoff = (
        log_odds(each.clip(min=LOG_ZERO)) for each in (log_beliefs, then, log_cutoffs)
    )
    moved = belief - old_cutoff + new_cutoff
    return np.where(then == log_cutoffs, log_beliefs, log_probabilities(moved))


def are_removed(snapshot: Snapshot, ids: pl.Series) -> Flags:
    table = snapshot.table(REMOVED_TABLE)
    return np.isin(id_digests(ids), [] if table is None else table["review"].to_numpy())


def count_lost(snapshot: Snapshot) -> int:
    """Returns the number of removed reviews of which the snapshot has no last verdict."""
    tombstones, rows = (
        snapshot.table(name, [column])
        for name, column in ((REMOVED_TABLE, "review"), (REMOVED_REVIEWS_TABLE, "_review"))
    )
    return (0 if tombstones is None else len(tombstones)) - (0 if rows is None else len(rows))


def linked_with_degrees(
    snapshot: Snapshot, reviews: Indices, removed: pl.DataFrame, kind: str
) -> tuple[Indices, Indices]:
    """Returns the reviewer or the product of the reviews and the `removed_rows`, and its degree.

    That counts removed reviews too. Otherwise the accounts whose spam is caught would sink into
    the lower groups, and leave a blind spot among the prolific that is not there.
    """
    link = ("reviewer", "product").index(kind)
    linked = scratch.by_blocks(lambda some: snapshot.linked_nodes(some)[link], reviews)
    table = snapshot.table(REMOVED_REVIEWS_TABLE, [f"_{kind}"])
    if table is None:
        return linked, scratch.by_blocks(snapshot.degrees, linked)
    digests, counts = np.unique(table.to_series().to_numpy(), return_counts=True)
    # One that has left the graph gets a number after its last node.
    nodes, of_kind = snapshot.node_count + np.arange(len(digests)), snapshot.nodes_of(kind)
    degrees = scratch.zeros(snapshot.node_count + len(digests), np.uint32)
    for rows in scratch.blocks(len(of_kind)):
        some = np.array(of_kind[rows])
        _, places, found = np.intersect1d(
            digests, id_digests(snapshot.ids_of(some)), return_indices=True
        )
        nodes[places], degrees[some] = some[found], snapshot.degrees(some)
    degrees[nodes] += counts.astype(np.uint32)
    if removed.height:
        of_removed = nodes[digests.searchsorted(removed[f"_{kind}"].to_numpy())]
        linked = scratch.concatenate([linked, of_removed.astype(np.uint32)])
    return linked, scratch.take(degrees, linked)
