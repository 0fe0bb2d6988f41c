"""Puts a live graph's removed reviews back, for a fair contest.

Moderators remove what the current detector catches. Without those reviews, any other would win.
"""

import tempfile
from pathlib import Path

import polars as pl

from graphexp.engine.graph.digests import id_digests
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    DECISIONS_TABLE,
    OWN_THRESHOLD_TABLE,
    SCORES_TABLE,
)
from graphexp.engine.snapshot.write import Lineage, write_snapshot
from graphexp.inputs.building.history.earlier_build import Base, notes_of
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.building.reviews.side_tables import PRIOR_TABLES, Tables
from graphexp.inputs.tables.summary import Summary


def with_removed_reviews(snapshot: Snapshot, removed: pl.DataFrame) -> Snapshot:
    """Returns a private snapshot without labels, in which the `removed_rows` follow the others."""
    base = Base.of(snapshot)
    reviews = base.tables["reviews"].drop("_label", strict=False)
    # Longer ids come later in the order of the nodes.
    width = max(reviews["review_id"].str.len_bytes().sort().item(-1) + 1, len(str(removed.height)))
    restored = removed.with_columns(
        *(
            pl.coalesce(f"{kind}_id", pl.format("removed {}", f"_{kind}"))
            for kind in ("reviewer", "product")
        ),
        review_id=pl.int_range(pl.len()).cast(pl.String).str.zfill(width),
    ).select(pl.selectors.by_name(reviews.columns, require_all=False))
    kept = base.tables.keys() & {*PRIOR_TABLES.values(), OWN_THRESHOLD_TABLE}
    tables = {name: base.tables[name] for name in kept}
    tables["reviews"] = pl.concat([reviews, restored], how="diagonal_relaxed")
    tables |= _history_of(base.tables, removed, restored)
    scale, summary = base.settings.get("rating_scale"), Summary()
    network = review_network(tables, snapshot.detector, scale, summary)
    with tempfile.TemporaryDirectory(prefix="graphexp-") as folder:  # Its files stay mapped.
        return write_snapshot(
            network,
            Path(folder) / "snapshot",
            bp=base.bp_options(),
            notes=notes_of(summary, base.settings),
            lineage=Lineage(snapshot.position),
        )


def _history_of(stored: Tables, removed: pl.DataFrame, restored: pl.DataFrame) -> Tables:
    """Returns the arrivals, scores and decisions, under the ids that the restored rows have now."""
    names = stored.keys() & {ARRIVALS_TABLE, SCORES_TABLE, DECISIONS_TABLE}
    tables = {name: stored[name] for name in names}
    digests = pl.col("review").replace(removed["_review"], id_digests(restored["review_id"]))
    for name, order in ((ARRIVALS_TABLE, ["review"]), (SCORES_TABLE, ["detector", "review"])):
        if name in tables:
            tables[name] = tables[name].with_columns(digests).sort(order)
    for kind in ("review", "reviewer") if DECISIONS_TABLE in tables else ():
        ids = restored[f"{kind}_id"]
        renamed = pl.DataFrame(
            {"target": removed[f"_{kind}"], "new_id": ids, "new": id_digests(ids)}
        )
        renamed = renamed.unique("target", keep="first").with_columns(kind=pl.lit(kind))
        tables[DECISIONS_TABLE] = (
            tables[DECISIONS_TABLE]
            .join(renamed, ["kind", "target"], how="left", maintain_order="left")
            .with_columns(
                target=pl.coalesce("new", "target"), target_id=pl.coalesce("new_id", "target_id")
            )
            .drop("new", "new_id")
        )
    return tables
