"""An open snapshot."""

from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.model.arrays import Flags, Floats, Indices
from graphexp.engine.model.shape import REVIEW_NETWORK, shape_of
from graphexp.engine.snapshot.files import MappedFiles
from graphexp.engine.snapshot.ids import IdIndex
from graphexp.engine.snapshot.layout import Manifest
from graphexp.errors import InputError, NotFoundError, quoted
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    import polars as pl

Nodes = NDArray[np.integer[Any]]


class Snapshot:
    """A graph with its BP messages and beliefs, mapped read-only. Get one from `open_snapshot`.

    Nodes are numbered kind by kind: reviews, reviewers, products. docs/api.md lists the members
    that are public; the rest serve the library.
    """

    def __init__(self, path: Path, manifest: Manifest, files: MappedFiles) -> None:
        self.path = path
        self.manifest = manifest
        self.files = files
        self.arrays = files.arrays(manifest)
        self.id: str = manifest["id"]
        self.classes: tuple[str, ...] = tuple(manifest["classes"])
        self.kinds: dict[str, int] = manifest["kinds"]
        self.built_at: int = manifest["built_at"]
        self.notes: dict[str, Any] = manifest["notes"]
        self.threshold: float | None = manifest["threshold"]
        self.shape = shape_of(self.kinds)
        self.is_review_network = self.shape is REVIEW_NETWORK
        self.node_count = sum(self.kinds.values())
        self.log_beliefs: Floats = self.arrays["log_beliefs"][: self.node_count]
        self.priors: Floats = self.arrays["priors"][: self.node_count]
        self.labels: NDArray[np.int16] = self.arrays["labels"]
        self.flagged: Flags | None = self.arrays["flagged"] if manifest["has_flagged"] else None
        self.potentials: dict[str, Floats] = dict(
            zip(manifest["edge_types"], self.arrays["potentials"], strict=True)
        )
        self.index = IdIndex(self.arrays["id_offsets"], self.arrays["id_bytes"], self.node_count)
        ends = accumulate(self.kinds.values())
        self._ranges = {
            kind: range(end - count, end)
            for (kind, count), end in zip(self.kinds.items(), ends, strict=True)
        }

    def __repr__(self) -> str:
        return f"Snapshot(id={self.id!r}, nodes={self.kinds})"

    def info(self) -> pb.SnapshotInfo:
        return pb.SnapshotInfo(
            snapshot_id=self.id,
            format_version=self.manifest["version"],
            classes=self.classes,
            nodes=self.kinds,
            edges=self.manifest["edges"],
            potentials=[
                pb.Potential(edge_type=name, values=matrix.ravel().tolist())
                for name, matrix in self.potentials.items()
            ],
            threshold=self.threshold,
            **self.manifest["bp"],
        )

    def beliefs(self) -> Floats:
        """(nodes, classes). A hub's can underflow to 0; `log_beliefs` does not."""
        return np.exp(self.log_beliefs)

    def nodes_of(self, kind: str | None = None) -> range:
        """The numbers of the nodes of one kind; by default of the reviews, or of all nodes."""
        try:
            return self._ranges[kind or self.shape.scored_kind]
        except KeyError:
            raise InputError(
                f"This snapshot has no kind {quoted(kind or '')}; choose {', '.join(self.kinds)}."
            ) from None

    def find(self, node_id: str, kind: str | None = None) -> int:
        if not isinstance(node_id, str):
            raise InputError(f"The id {node_id!r} is not text; give ids as strings.")
        node = self.index.find(node_id, self.nodes_of(kind))
        if node < 0:
            raise self._unknown(node_id, kind)
        return node

    def find_all(self, ids: Sequence[str], kind: str | None = None) -> Indices:
        among = self.nodes_of(kind)
        nodes = np.array([self.index.find(node_id, among) for node_id in ids], np.int64)
        if (missing := np.flatnonzero(nodes < 0)).size:
            raise self._unknown(ids[missing[0]], kind, others=missing.size - 1)
        return nodes.astype(np.uint32)

    def ids_of(self, nodes: Nodes) -> "pl.Series":
        return self.index.series(np.asarray(nodes))

    def default_targets(self) -> Indices:
        """Every review, or every unobserved node."""
        if self.is_review_network:
            return np.arange(self.kinds["review"], dtype=np.uint32)
        return np.flatnonzero(~self.arrays["observed"]).astype(np.uint32)

    def degrees(self, nodes: Nodes) -> Indices:
        offsets: Indices = self.arrays["offsets"]
        return offsets[1:].take(nodes) - offsets.take(nodes)

    def link_slots(self, reviews: Nodes) -> tuple[Nodes, Nodes]:
        """Each review's slots towards its reviewer and its product."""
        first = 2 * reviews.astype(np.int64)  # Reviews come first, with two slots each.
        product_first = self.arrays["types"].take(first) >> 1
        return first + product_first, first + 1 - product_first

    def table(self, name: str, columns: list[str] | None = None) -> "pl.DataFrame | None":
        """A table that the build kept, such as "reviews"."""
        import polars as pl

        if name not in self.manifest["tables"]:
            return None
        with self.files.reader(f"{name}.parquet") as file:
            return pl.read_parquet(file, columns=columns)

    def table_columns(self, name: str) -> list[str]:
        return self.manifest["tables"].get(name, [])

    def _unknown(self, node_id: str, kind: str | None, others: int = 0) -> NotFoundError:
        kind = kind or self.shape.scored_kind
        message = f"Snapshot {self.id} has no {kind} with the id {quoted(node_id)}"
        message += f", nor {others:,} more of the given ids. " if others else ". "
        for other, among in self._ranges.items():
            if self.index.find(node_id, among) >= 0:
                return NotFoundError(f"{message}A {other} has that id; ask for the kind {other}.")
        return NotFoundError(f"{message}Check the id, or build a snapshot that includes it.")
