"""From tables to a snapshot."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from graphexp.model import network as model


def _read(table: Any) -> pl.DataFrame:
    frame = table if isinstance(table, pl.DataFrame) else pl.read_csv(table, infer_schema=False)
    return frame.with_columns(pl.col("^.*_id$|^source$|^target$").cast(pl.String))


def _ordered(frame: pl.DataFrame, name: str) -> pl.DataFrame:
    return frame.sort(pl.col(name).str.len_bytes(), name)


def _numbers(ids: pl.Series, among: pl.Series) -> Any:
    return ids.cast(pl.Enum(among)).to_physical().to_numpy().astype(np.int32)


def read_review_network(reviews: Any, *, reviewers: Any = None, products: Any = None) -> Any:
    frame = _ordered(_read(reviews), "review_id")
    count = frame.height
    ids, priors, targets = [frame["review_id"]], [frame["prior"].cast(pl.Float64)], []
    for name, table in (("reviewer_id", reviewers), ("product_id", products)):
        nodes = frame.select(name).unique().with_columns(prior=0.5)
        if table is not None:
            nodes = nodes.select(name).join(_read(table), on=name, how="left")
        nodes = _ordered(nodes, name)
        targets.append(_numbers(frame[name], nodes[name]) + sum(map(len, ids)))
        ids.append(nodes[name])
        priors.append(nodes["prior"].cast(pl.Float64).fill_null(0.5))
    spam = pl.concat(priors).to_numpy()
    labels = None
    if "label" in frame.columns:
        labels = np.full(len(spam), -1, np.int16)
        labels[:count] = (frame["label"] == "spam").cast(pl.Int16).fill_null(-1).to_numpy()
    return model.Network(
        classes=model.REVIEW_CLASSES,
        kinds=dict(zip(model.REVIEW_KINDS, map(len, ids), strict=True)),
        ids=pl.concat(ids),
        priors=np.column_stack([1 - spam, spam]),
        sources=np.tile(np.arange(count, dtype=np.int32), 2),
        targets=np.concatenate(targets),
        edge_types=np.repeat(np.arange(2, dtype=np.uint8), count),
        potentials=model.review_potentials(),
        labels=labels,
        flagged=frame["flagged"].to_numpy() if "flagged" in frame.columns else None,
        tables={"reviews": frame.drop("prior", "label", "flagged", strict=False)},
    ), {}


def read_graph_network(edges: Any, *, nodes: Any) -> Any:
    links, frame = _read(edges), _ordered(_read(nodes), "node_id")
    classes = pl.concat([frame["observed"], frame["label"]]).drop_nulls().unique().sort()
    observed, labels = (
        frame[name].cast(pl.Enum(classes)).to_physical().cast(pl.Int16).fill_null(-1).to_numpy()
        for name in ("observed", "label")
    )
    potential = model.homophily(len(classes), 0.9)
    return model.Network(
        classes=tuple(classes),
        kinds={"node": frame.height},
        ids=frame["node_id"],
        priors=np.where(observed[:, None] >= 0, potential[observed], 1 / len(classes)),
        sources=_numbers(links["source"], frame["node_id"]),
        targets=_numbers(links["target"], frame["node_id"]),
        edge_types=np.zeros(links.height, np.uint8),
        potentials={"edge": potential},
        labels=labels,
        observed=observed >= 0,
    ), {}


def build_reviews(
    reviews: Any, *, out: Path, reviewers: Any = None, products: Any = None, **options: Any
) -> Any:
    from graphexp.snapshot.write import write_snapshot

    network, _ = read_review_network(reviews, reviewers=reviewers, products=products)
    return write_snapshot(network, out, **options)


def build_graph(edges: Any, *, out: Path, nodes: Any = None, **options: Any) -> Any:
    from graphexp.snapshot.write import write_snapshot

    return write_snapshot(read_graph_network(edges, nodes=nodes)[0], out, **options)
