"""An audit's rows, with ids in place of node numbers: as a table, and as messages."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.detectors import OWN
from graphexp.engine.audit.targets.flagging import Flagging, predicted_classes
from graphexp.engine.audit.targets.tree_sums import VERIFICATION_FEATURES, each_tree_holds
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_NO_PARENT = -1


def rows_of(flagging: Flagging, trees: BestTrees) -> pl.DataFrame:
    """Returns one row per tree, with the columns of reviews.parquet (see docs/formats.md)."""
    snapshot = flagging.snapshot
    if snapshot.is_review_network:
        columns = _review_columns(flagging, trees)
    else:
        columns = _node_columns(flagging, trees)
    columns["distance"] = trees.distances
    columns["proven_optimal"] = trees.proven
    columns["tree"] = _tree_column(snapshot, trees)
    return pl.DataFrame(columns)


def row_messages(rows: pl.DataFrame) -> list[pb.AuditRow]:
    """Turns a table from `rows_of` into one message per row."""
    to_message = _node_message if "node_id" in rows.columns else _review_message
    return [to_message(row) for row in rows.iter_rows(named=True)]


def _review_columns(flagging: Flagging, trees: BestTrees) -> dict[str, Any]:
    snapshot, reviews = flagging.snapshot, trees.nodes[:, 0]
    reviewers, products = snapshot.linked_nodes(reviews)
    columns = {
        "review_id": snapshot.ids_of(reviews),
        "reviewer_id": snapshot.ids_of(reviewers),
        "product_id": snapshot.ids_of(products),
        "belief": np.exp(flagging.log_beliefs(reviews)),
        "flagged": flagging.are_flagged(reviews),
        "label": class_names(snapshot, snapshot.labels[reviews]),
        "reviewer_in_tree": each_tree_holds(trees, reviewers),
        "product_in_tree": each_tree_holds(trees, products),
        "reviewer_degree": snapshot.degrees(reviewers),
        "product_degree": snapshot.degrees(products),
    }
    if flagging.own_scores is not None and flagging.detector != OWN:  # That has its own column.
        columns["score"] = pl.Series(flagging.scores(reviews)).replace(-np.inf, None)
    return columns


def _node_columns(flagging: Flagging, trees: BestTrees) -> dict[str, Any]:
    snapshot, nodes = flagging.snapshot, trees.nodes[:, 0]
    log_beliefs = snapshot.log_beliefs[nodes]
    columns = {
        "node_id": snapshot.ids_of(nodes),
        "predicted": class_names(snapshot, predicted_classes(log_beliefs)),
        "belief": np.exp(log_beliefs.max(axis=1)),
        "label": class_names(snapshot, snapshot.labels[nodes]),
        "degree": snapshot.degrees(nodes),
    }
    if flagging.positive is not None:
        columns["positive_belief"] = np.exp(flagging.log_beliefs(nodes))
        columns["flagged"] = flagging.are_flagged(nodes)
    return columns


def class_names(snapshot: Snapshot, classes: NDArray[Any]) -> pl.Series:
    """Names these classes. NO_CLASS, the number just before the first class, becomes null."""
    names = pl.Series([None, *snapshot.classes], dtype=pl.String)
    return names.gather(classes - NO_CLASS)


def _tree_column(snapshot: Snapshot, trees: BestTrees) -> pl.Series:
    """Returns each tree as a list of its nodes' ids, kinds and parents."""
    in_tree = np.arange(trees.nodes.shape[1]) < trees.sizes[:, None]
    rows, positions = np.nonzero(in_tree)
    nodes = trees.nodes[rows, positions]
    parents = trees.parents[rows, positions].astype(np.int8)
    kind_ends = np.cumsum(list(snapshot.kinds.values()))
    kinds = np.searchsorted(kind_ends, nodes, side="right")
    tree_nodes = pl.DataFrame(
        {
            "row": pl.Series(rows).set_sorted(),
            "id": snapshot.ids_of(nodes),
            "kind": pl.Series(list(snapshot.kinds)).gather(kinds),
            "parent": np.where(positions > 0, parents, _NO_PARENT),
        }
    )
    as_structs = tree_nodes.select("row", tree=pl.struct("id", "kind", "parent"))
    return as_structs.group_by("row", maintain_order=True).agg("tree")["tree"]


def _review_message(row: dict[str, Any]) -> pb.AuditRow:
    features = pb.Features(**{name: row.pop(name) for name in VERIFICATION_FEATURES})
    return pb.AuditRow(target_id=row.pop("review_id"), features=features, **row)


def _node_message(row: dict[str, Any]) -> pb.AuditRow:
    del row["degree"]  # The message has no such field.
    return pb.AuditRow(target_id=row.pop("node_id"), **row)
