"""Fills numba's cache with every kernel, so that no container has to compile one."""

import tempfile
from pathlib import Path

import polars as pl

import graphexp
from graphexp import datasets
from graphexp.runtime.launcher.compiling import load_kernels


def main() -> None:
    load_kernels()
    with tempfile.TemporaryDirectory() as scratch:
        reviews = datasets.synthetic(reviews=200, reviewers=100, products=5).reviews
        graphexp.build_reviews(reviews, out=Path(scratch, "reviews"))
        # Other graphs start BP with a kernel of their own, and zeros in a potential need another.
        edges = pl.DataFrame({"source": ["x"], "target": ["y"]})
        graphexp.build_graph(
            edges, classes=["a", "b"], potentials={"edge": [[1, 0], [0, 1]]}, out=Path(scratch, "g")
        )


if __name__ == "__main__":
    main()
