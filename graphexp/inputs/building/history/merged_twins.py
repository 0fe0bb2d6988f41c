"""Makes one review of the twins in a snapshot's tables."""

import polars as pl

from graphexp.common.placeholders import ACCOUNT_PREFIX
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.snapshot.layout import LABEL_HISTORY_TABLE
from graphexp.inputs.building.columns.numbering import in_node_order
from graphexp.inputs.building.history.decision_tables import rename_decided
from graphexp.inputs.building.history.event_tables import (
    TABLES_BY_REVIEW,
    drop_rows,
    put_rows,
    rows_with_ids,
    without_ids,
)
from graphexp.inputs.building.history.score_history import rename_scored
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables import spilling


def merge_twins(tables: Tables, pairs: pl.DataFrame) -> None:
    """Give each paired row its known id, in every table.

    Where a table has both, the known row's cells count, and the other fills their gaps.
    """
    if pairs.is_empty():
        return
    known = pairs.select(review_id="known_id")
    for name in tables.keys() & {"reviews", *TABLES_BY_REVIEW}:
        table = tables[name]
        renamed = _renamed(rows_with_ids(table, pairs), pairs)
        both = pl.concat([rows_with_ids(table, known), renamed])
        merged = both.group_by("review_id").agg(pl.all().drop_nulls().first())
        if name == "reviews":
            others = without_ids(without_ids(table, pairs), known)
            tables[name] = in_node_order(spilling.stack([others, merged]), "review_id")
        else:
            put_rows(tables, name, merged)
            drop_rows(tables, name, pairs)
    rename_decided(tables, pairs["review_id"], pairs["known_id"])
    rename_scored(tables, pairs["review_id"], pairs["known_id"])
    if LABEL_HISTORY_TABLE in tables:
        digests = pl.col("review").replace(
            *(id_digests(pairs[name]) for name in ("review_id", "known_id"))
        )
        renamed = tables[LABEL_HISTORY_TABLE].with_columns(digests)
        tables[LABEL_HISTORY_TABLE] = renamed.sort("review", "position", maintain_order=True)


def _renamed(rows: pl.DataFrame, pairs: pl.DataFrame) -> pl.DataFrame:
    old_id, new_id = pairs["review_id"], pairs["known_id"]
    rows = rows.with_columns(pl.col("review_id").replace(old_id, new_id))
    if "reviewer_id" not in rows:
        return rows
    own_accounts = pl.col("reviewer_id").replace(ACCOUNT_PREFIX + old_id, ACCOUNT_PREFIX + new_id)
    return rows.with_columns(own_accounts)
