"""The networks, from a data folder to snapshots."""

import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

import graphexp
from benchmarks.reviews import read_yelpzip
from graphexp import datasets
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import NotFoundError

TITLES = {
    "yelpchi": "YelpChi",
    "yelpzip": "YelpZip",
    "cora": "Cora",
    "citeseer": "Citeseer",
    "pubmed": "PubMed",
    "blogcatalog": "BlogCatalog",
    "ppi": "PPI",
}
CITATION_GRAPHS = ("cora", "citeseer", "pubmed")
# The paper samples a fifth of BlogCatalog and of its own protein network. It takes all of YelpZip,
# which would keep exact search busy for too long.
_TARGET_SHARES = {"yelpzip": 0.05, "blogcatalog": 0.2, "ppi": 0.2}


@dataclass
class Dataset:
    name: str
    folder: Path
    scratch: Path
    seed: int

    def check(self) -> None:
        """Refuse a missing table now, and not minutes into the run."""
        if self.name == "yelpzip":
            if not (self.folder / "metadata.gz").is_file():
                raise self._missing("metadata.gz")
            return
        if self.name != "yelpchi":
            names = ["edges", "nodes"]
        elif self.folder.is_dir() or not datasets.has_yelpchi():
            names = ["reviews", "reviewers", "products"]
        else:
            names = []
        for name in names:
            if self.file(name) is None:
                raise self._missing(f"{name}.csv or {name}.csv.gz")

    @cached_property
    def snapshot(self) -> Snapshot:
        """With the paper's model, which is the product's default."""
        if self.name == "yelpzip":  # It comes without priors, so the build computes them.
            return graphexp.build_reviews(read_yelpzip(self.folder.parent), out=self._new_folder())
        if self.name != "yelpchi":
            return self.build()
        if self.folder.is_dir():
            tables = [self.file(name) for name in ("reviews", "reviewers", "products")]
        else:
            given = datasets.yelpchi()
            tables = [given.reviews, given.reviewers, given.products]
        return graphexp.build_reviews(
            tables[0], reviewers=tables[1], products=tables[2], out=self._new_folder()
        )

    def build(self, **settings: Any) -> Snapshot:
        settings.setdefault("nodes", self.file("nodes"))
        return graphexp.build_graph(self.file("edges"), out=self._new_folder(), **settings)

    def observing(self, share: float) -> Snapshot:
        """With another share of the nodes observed. A larger share includes every smaller one."""
        nodes = pl.read_csv(self.file("nodes"), infer_schema=False)
        ranks = np.random.default_rng(self.seed).permutation(nodes.height)
        chosen = pl.Series(ranks < round(share * nodes.height))
        return self.build(nodes=nodes.with_columns(observed=pl.when(chosen).then("label")))

    def targets(self, snapshot: Snapshot, most: int | None) -> Indices:
        """The paper's targets, or a seeded sample of them."""
        every = snapshot.default_targets()
        count = min(round(len(every) * _TARGET_SHARES.get(self.name, 1)), most or len(every))
        return np.sort(np.random.default_rng(self.seed).permutation(every)[:count])

    @cached_property
    def words(self) -> NDArray[np.bool_] | None:
        """(nodes, words): which words each node has, if the data set says."""
        if (path := self.file("words")) is None:
            return None
        table = pl.read_csv(path, infer_schema=False)
        columns = table["word"].rank("dense").to_numpy() - 1
        words = np.zeros((self.snapshot.node_count, columns.max() + 1), np.bool_)
        words[self.snapshot.find_all(table["node_id"].to_list()), columns] = True
        return words

    def file(self, name: str) -> Path | None:
        paths = (self.folder / f"{name}{suffix}" for suffix in (".csv", ".csv.gz"))
        return next((path for path in paths if path.is_file()), None)

    def _missing(self, file: str) -> NotFoundError:
        return NotFoundError(
            f"{self.folder} has no {file}. Lay out --data as docs/experiments.md describes, "
            "or name the ones you have with --datasets."
        )

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch), "snapshot")
