"""The reviews that a live graph has removed. Each counts in an audit with its last verdict.

Without them, taking down the spam that was caught would leave only the spam that was missed.
"""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.auditing.blockwise import Column, stored
from graphexp.engine.auditing.flagging import Flagging
from graphexp.engine.live.label_records import id_digests
from graphexp.engine.live.stored import REMOVED_TABLE
from graphexp.engine.model import scratch
from graphexp.engine.model.arrays import Flags, Floats, Indices
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE

_GREATEST_LOG_BELIEF = -1e-300  # This keeps the log-odds of a certain review finite.


def removed_rows(flagging: Flagging) -> pl.DataFrame:
    """Returns their table, with each one's `_row`, and its `_log_belief` and `_flagged` as audited.

    It is empty for a team's own detector, which has given them no verdict.
    """
    table = flagging.snapshot.table(REMOVED_REVIEWS_TABLE)
    if table is None or flagging.has_own_verdicts:
        return pl.DataFrame(
            schema={"_row": pl.UInt32, "_review": pl.UInt64, "_flagged": pl.Boolean}
        )
    degrees = table["_reviewer_degree"].to_numpy()
    log_beliefs = _on_present_scale(table, flagging.snapshot.thresholds.log_cutoffs(degrees))
    flagged = table["_last_flagged"].to_numpy()
    if flagging.options.threshold is not None or flagging.options.top:
        flagged = log_beliefs >= flagging.thresholds.log_cutoffs(degrees)
    return table.with_row_index("_row").with_columns(_log_belief=log_beliefs, _flagged=flagged)


def _on_present_scale(table: pl.DataFrame, log_cutoffs: Floats) -> Floats:
    """Under a later detector, a review stays as far from its threshold as it was, in log-odds."""

    def log_odds(log_probabilities: Floats) -> Floats:
        clipped = log_probabilities.clip(-1e30, _GREATEST_LOG_BELIEF)
        return clipped - np.log(-np.expm1(clipped))

    then, log_beliefs = table["_log_cutoff"].to_numpy(), table["_log_belief"].to_numpy()
    moved = log_odds(log_beliefs) - log_odds(then) + log_odds(log_cutoffs)
    return np.where(then == log_cutoffs, log_beliefs, -np.logaddexp(0, -moved))


def are_removed(snapshot: Snapshot, ids: pl.Series) -> Flags:
    table = snapshot.table(REMOVED_TABLE)
    return np.isin(id_digests(ids), [] if table is None else table["review"].to_numpy())


def count_forgotten(snapshot: Snapshot) -> int:
    """Returns the number of removed reviews of which the snapshot has no last verdict."""
    tombstones, rows = (
        snapshot.table(name, [column])
        for name, column in ((REMOVED_TABLE, "review"), (REMOVED_REVIEWS_TABLE, "_review"))
    )
    return (0 if tombstones is None else len(tombstones)) - (0 if rows is None else len(rows))


def followed_by(present: Column, removed: pl.DataFrame, name: str) -> NDArray[Any]:
    """Returns a column of the present targets, and after those the removed reviews' values."""
    array = present if isinstance(present, np.ndarray) else stored(present)
    if removed.is_empty():
        return array
    return scratch.concatenate([array, removed[name].to_numpy().astype(array.dtype)])


def with_linked_nodes(snapshot: Snapshot, removed: pl.DataFrame) -> pl.DataFrame:
    """Adds `_reviewer_node` and `_product_node`. One that has left the graph gets a new number."""
    for kind in ("reviewer", "product") if removed.height else ():
        nodes = snapshot.index.find_stored(
            removed[f"{kind}_id"].fill_null(""), snapshot.nodes_of(kind)
        )
        unused: Indices = snapshot.node_count + removed[f"_{kind}"].rank("dense").to_numpy()
        removed = removed.with_columns(
            pl.Series(f"_{kind}_node", np.where(nodes < 0, unused, nodes))
        )
    return removed
