"""An audit's rows, with ids in place of node numbers: as a table, and as messages."""

from typing import Any

import numpy as np
import polars as pl

from graphexp.engine.auditing.facts import FEATURES, facts_of, top_classes
from graphexp.engine.model.best_trees import BestTrees
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb


def rows_of(snapshot: Snapshot, threshold: float, trees: BestTrees) -> pl.DataFrame:
    targets = trees.nodes[:, 0]
    classes = pl.Series([None, *snapshot.classes], dtype=pl.String)
    labels = classes.gather(snapshot.labels[targets] + 1)
    if snapshot.is_review_network:
        facts = facts_of(snapshot, threshold, trees)
        columns = {
            "review_id": snapshot.ids_of(targets),
            "reviewer_id": snapshot.ids_of(facts.reviewers),
            "product_id": snapshot.ids_of(facts.products),
            "belief": np.exp(facts.log_beliefs),
            "flagged": facts.flagged,
            "label": labels,
            **{name: getattr(facts, name) for name in FEATURES},
        }
    else:
        beliefs = snapshot.log_beliefs[targets]
        columns = {
            "node_id": snapshot.ids_of(targets),
            "predicted": classes.gather(top_classes(beliefs) + 1),
            "belief": np.exp(beliefs.max(axis=1)),
            "label": labels,
            "degree": snapshot.degrees(targets),
        }
    search = {"distance": trees.distances, "proven_optimal": trees.proven}
    return pl.DataFrame({**columns, **search, "tree": _trees(snapshot, trees)})


def _trees(snapshot: Snapshot, trees: BestTrees) -> pl.Series:
    rows, positions = np.nonzero(np.arange(trees.nodes.shape[1]) < trees.sizes[:, None])
    nodes = trees.nodes[rows, positions]
    kinds = np.searchsorted(np.cumsum(list(snapshot.kinds.values())), nodes, side="right")
    flat = pl.DataFrame(
        {
            "row": pl.Series(rows).set_sorted(),
            "id": snapshot.ids_of(nodes),
            "kind": pl.Series(list(snapshot.kinds)).gather(kinds),
            "parent": np.where(positions, trees.parents[rows, positions].astype(np.int8), -1),
        }
    )
    tree = pl.struct("id", "kind", "parent").alias("tree")
    return flat.select("row", tree).group_by("row", maintain_order=True).agg("tree")["tree"]


def row_messages(rows: pl.DataFrame) -> list[pb.AuditRow]:
    def message(row: dict[str, Any]) -> pb.AuditRow:
        if "node_id" in row:
            del row["degree"]
            return pb.AuditRow(target_id=row.pop("node_id"), **row)
        features = pb.Features(**{name: row.pop(name) for name in FEATURES})
        return pb.AuditRow(target_id=row.pop("review_id"), features=features, **row)

    return [message(row) for row in rows.iter_rows(named=True)]
