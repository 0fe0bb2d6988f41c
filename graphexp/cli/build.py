"""`graphexp build`: from tables to a snapshot."""

from pathlib import Path
from typing import Annotated

import typer


def build(
    out: Annotated[Path, typer.Option()],
    reviews: Path | None = None,
    reviewers: Path | None = None,
    products: Path | None = None,
    edges: Path | None = None,
    nodes: Path | None = None,
) -> None:
    """Build a snapshot from a review table, or from the edges and nodes of any graph."""
    from graphexp.building import build_graph, build_reviews

    if reviews:
        snapshot = build_reviews(reviews, out=out, reviewers=reviewers, products=products)
    else:
        snapshot = build_graph(edges, out=out, nodes=nodes)
    print(snapshot.id)
