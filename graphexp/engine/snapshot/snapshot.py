"""An open snapshot."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from graphexp.common.placeholders import Placeholders
from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.file_format import detector_from_json
from graphexp.engine.detector.threshold import Thresholds
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats, Indices, link_slots
from graphexp.engine.graph.shape import (
    PRODUCT_LINK,
    REVIEWER_LINK,
    SPAM,
    Shape,
    node_ranges,
)
from graphexp.engine.snapshot.cells import Cells
from graphexp.engine.snapshot.files import MappedFiles
from graphexp.engine.snapshot.ids import IdIndex
from graphexp.engine.snapshot.layout import (
    DECISIONS_TABLE,
    FAIR_BELIEFS_TABLE,
    OWN_JUDGED_TABLE,
    Manifest,
)
from graphexp.errors import InputError, NotFoundError, quoted
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    import polars as pl

Nodes = NDArray[np.integer[Any]]

_BLOCKS_PER_TABLE_PART = 4  # That makes one of polars' row groups, which are read whole.


class Snapshot:
    """A graph with its BP messages and beliefs, mapped read-only. Get one from `open_snapshot`.

    Nodes are numbered from 0, kind by kind: reviews, reviewers, products. A node's number is its
    row in every array. The attributes below are public, and so are `info`, `beliefs`, `find` and
    `ids_of`. The other members serve the library.

    Attributes:
        id: A digest of the content. Snapshots with equal ids give equal answers.
        path: The folder that the snapshot was opened from. For one in a bucket, its local copy.
        source: The snapshot's URL if it is in a bucket, and else its path, as text.
        classes: The names of the classes, in the order of the beliefs' columns.
        kinds: The number of nodes of each kind, in the order in which they are numbered.
        log_beliefs: The natural logarithm of each belief, as (nodes, classes).
    """

    def __init__(self, path: Path, manifest: Manifest, files: MappedFiles, source: str) -> None:
        self.path = path
        self.source = source
        self.store: Location | None = None
        """The store through which it was opened, as the current snapshot."""
        self.manifest = manifest
        self.files = files
        self.arrays = files.arrays(manifest)
        self.id: str = manifest["id"]
        self.classes: tuple[str, ...] = tuple(manifest["classes"])
        self.kinds: dict[str, int] = manifest["kinds"]
        self.built_at: int = manifest["built_at"]
        self.notes: dict[str, Any] = manifest["notes"]
        self.build_settings: dict[str, Any] = self.notes.get("build", {}).get("settings", {})
        self.placeholders = Placeholders(
            self.build_settings.get("anonymous", ()), self.build_settings.get("not_anonymous", ())
        )
        self.threshold: float | None = manifest["threshold"]
        self.detector = self._stored_detector()
        self.position: int = manifest.get("position", 0)
        self.shape = Shape(tuple(self.kinds))
        built_from = self.build_settings.get("links", {})
        self.link_columns: dict[str, str] = {
            kind: built_from.get(kind, "") for kind in self.shape.further_links
        }
        """Each further kind of link, with the user's column that it was read from, if any."""
        self.is_review_network = self.shape.is_review_network
        self.node_count = sum(self.kinds.values())
        self.log_beliefs: Floats = self.arrays["log_beliefs"]
        self.priors: Floats = self.arrays["priors"]
        self.labels: NDArray[np.int16] = self.arrays["labels"]
        self.flagged: Flags | None = self.arrays["flagged"] if manifest["has_flagged"] else None
        """Whether the detector "own" flags each review. It is false where not `is_own_judged`."""
        self.index = IdIndex(self.arrays["id_offsets"], self.arrays["id_bytes"], self.node_count)
        self._ranges = node_ranges(self.kinds)
        self._held_numbers: dict[str, Floats | None] = {}

    def _stored_detector(self) -> Detector:
        if "detector" in self.manifest:
            return detector_from_json(self.manifest["detector"])
        potentials = zip(self.manifest["edge_types"], self.arrays["potentials"], strict=True)
        # Only a review network has or needs a threshold.
        thresholds = Thresholds.single(self.threshold or 0.0)
        return Detector(
            potentials=dict(potentials),
            thresholds=thresholds,
            centring=self.manifest.get("centring"),
            resting_priors=self.manifest.get("resting_priors", {}),
        )

    @cached_property
    def fair_log_beliefs(self) -> Floats:
        """Each review's log-belief in spam, without its own decision or any that came later."""
        table = self.table(FAIR_BELIEFS_TABLE)
        if table is None:
            return self.log_beliefs[: len(self.nodes_of()), SPAM]
        return table["log_belief"].to_numpy()

    @cached_property
    def is_own_judged(self) -> Flags:
        """Whether each review has its verdict from the detector "own", and not from the graph."""
        table = None if self.flagged is None else self.table(OWN_JUDGED_TABLE)
        if table is None:
            return np.broadcast_to(self.flagged is not None, len(self.nodes_of()))
        return table["is_judged"].to_numpy()

    @cached_property
    def rating_scale(self) -> tuple[float, float] | None:
        """The lowest and the highest rating: as the build was given them, or else as it found."""
        if given := self.build_settings.get("rating_scale"):
            low, high = given
            return low, high
        has_ratings = "rating" in self.table_columns("reviews")
        return self.cells("reviews", ["rating"]).extremes() if has_ratings else None

    @property
    def has_had_decisions(self) -> bool:
        return DECISIONS_TABLE in self.manifest["tables"]

    def __repr__(self) -> str:
        return f"Snapshot(id={self.id!r}, nodes={self.kinds})"

    def info(self) -> pb.SnapshotInfo:
        """Return the classes, counts, potentials and threshold, and whether BP converged."""
        unconverged = self.manifest.get("unconverged", {})
        return pb.SnapshotInfo(
            snapshot_id=self.id,
            format_version=self.manifest["version"],
            classes=self.classes,
            nodes=self.kinds,
            edges=self.manifest["edges"],
            potentials=[
                pb.Potential(edge_type=name, values=matrix.ravel().tolist())
                for name, matrix in self.detector.potentials.items()
            ],
            threshold=self.threshold,
            detector=self._detector_info(),
            position=self.position,
            links=list(self.link_columns),
            link_columns=self.link_columns,
            centred=self.detector.is_centred,
            decisions=self.notes.get("build", {})
            .get("summary", {})
            .get("counts", {})
            .get("decisions"),
            links_hashed="link_key_check" in self.build_settings,
            anonymous=self.placeholders.anonymous,
            not_anonymous=self.placeholders.not_anonymous,
            unconverged_nodes=unconverged.get("nodes"),
            unconverged_examples=unconverged.get("examples"),
            **self.manifest["bp"],
        )

    def _detector_info(self) -> pb.DetectorInfo | None:
        if not self.detector.is_tuned:
            return None
        prior = self.detector.prior
        return pb.DetectorInfo(
            name=self.detector.name,
            learned_priors=prior is not None,
            columns=prior.columns if prior else [],
            share=self.detector.share or 0,
            calibrated=self.detector.is_calibrated,
            thresholds=[
                pb.GroupThreshold(min_reviewer_degree=start, threshold=belief)
                for start, belief in zip(*self.detector.thresholds, strict=True)
            ],
        )

    def beliefs(self) -> Floats:
        """Return the probability of each class for each node, as (nodes, classes).

        A hub's belief in a class can underflow to 0 here, which it does not in `log_beliefs`.
        """
        return np.exp(self.log_beliefs)

    def nodes_of(self, kind: str | None = None) -> range:
        """Return the numbers of the nodes of one kind, by default the scored kind."""
        try:
            return self._ranges[kind or self.shape.scored_kind]
        except KeyError:
            raise InputError(
                f"This snapshot has no kind {quoted(kind or '')}; choose {', '.join(self.kinds)}."
            ) from None

    def find(self, node_id: str, kind: str | None = None) -> int:
        """Look up a node by its id.

        Args:
            node_id: The id as text, as it was in the tables.
            kind: The kind of node, since kinds may share ids. By default "review" in a review
                network, and "node" in any other graph.

        Returns:
            The node's number, which is its row in `beliefs()` and `log_beliefs`.

        Raises:
            InputError: The id is not a string, or the snapshot has no such kind.
            NotFoundError: No node of that kind has the id.
        """
        if not isinstance(node_id, str):
            raise InputError(f"The id {node_id!r} is not text; give ids as strings.")
        node = self.index.find(node_id, self.nodes_of(kind))
        if node < 0:
            raise self.not_found(node_id, kind)
        return node

    def find_all(self, ids: Sequence[str], kind: str | None = None) -> Indices:
        """Look up many ids as `find` does. The error for unknown ids names the first."""
        among = self.nodes_of(kind)
        nodes = np.array([self.index.find(node_id, among) for node_id in ids], np.int64)
        missing = np.flatnonzero(nodes < 0)
        if missing.size:
            raise self.not_found(ids[missing[0]], kind, more_missing=missing.size - 1)
        return nodes.astype(np.uint32)

    def ids_of(self, nodes: Nodes) -> "pl.Series":
        """Look up the ids of nodes.

        Args:
            nodes: An array of node numbers, of any kinds.

        Returns:
            Their ids as a polars series of strings, in the same order.
        """
        return self.index.series(np.asarray(nodes))

    def default_targets(self) -> Indices:
        """Return every review, or in any other graph every node that is not observed."""
        if self.is_review_network:
            return self.scored_nodes()
        observed, filled = self.arrays["observed"], 0
        targets = scratch.zeros(len(observed) - int(np.count_nonzero(observed)), np.uint32)
        for rows in scratch.blocks(len(observed)):
            unobserved = rows.start + np.flatnonzero(~observed[rows])
            targets[filled : filled + len(unobserved)] = unobserved
            filled += len(unobserved)
        return targets

    def scored_nodes(self) -> Indices:
        """Return every review, or in any other graph every node."""
        nodes = scratch.zeros(len(self.nodes_of()), np.uint32)
        for rows in scratch.blocks(len(nodes)):
            nodes[rows] = np.arange(rows.start, rows.stop, dtype=np.uint32)
        return nodes

    def degrees(self, nodes: Nodes) -> Indices:
        """Return the number of edges of each of these nodes."""
        offsets: Indices = self.arrays["offsets"]
        return offsets[1:].take(nodes) - offsets.take(nodes)

    def reviewers_of(self, reviews: Nodes) -> Indices:
        """Return the account of each of these reviews."""
        return self.arrays["neighbors"].take(self.link_slots(reviews, REVIEWER_LINK))

    def linked_nodes(self, reviews: Nodes) -> tuple[Indices, Indices]:
        """Return the accounts of these reviews, and their products."""
        products = self.arrays["neighbors"].take(self.link_slots(reviews, PRODUCT_LINK))
        return self.reviewers_of(reviews), products

    def reviewer_degrees(self, reviews: Nodes) -> Indices:
        """Return the number of reviews by the account of each of these reviews."""
        return self.degrees(self.reviewers_of(reviews))

    def log_cutoffs(self, reviews: Nodes) -> Floats:
        """Return the log-belief from which the snapshot's own thresholds flag each review."""
        return self.detector.thresholds.log_cutoffs(self.reviewer_degrees(reviews))

    def reach_threshold(self, reviews: Nodes) -> Flags:
        """Return whether the snapshot's own thresholds flag each of these reviews."""
        return self.log_beliefs[reviews, SPAM] >= self.log_cutoffs(reviews)

    def own_verdicts(self, reviews: Nodes) -> Flags:
        """Return each review's verdict before decisions: that of "own", or else the graph's."""
        of_graph = self.fair_log_beliefs[reviews] >= self.log_cutoffs(reviews)
        if self.flagged is None:
            return of_graph
        return np.where(self.is_own_judged[reviews], self.flagged.take(reviews), of_graph)

    def link_slots(self, reviews: Nodes, link: int) -> Nodes:
        """Return the slots of these reviews' `REVIEWER_LINK` or `PRODUCT_LINK`."""
        first_slots = self.arrays["offsets"].take(reviews)
        return link_slots(self.arrays["types"], first_slots, link, len(self.shape.links))

    def table(self, name: str, columns: list[str] | None = None) -> "pl.DataFrame | None":
        """Read a table that the build kept, such as "reviews"; None if it kept no such table."""
        if name not in self.manifest["tables"]:
            return None
        import polars as pl

        with self.files.reader(f"{name}.parquet") as file:
            return pl.read_parquet(file, columns=columns)

    def table_parts(self, name: str, columns: list[str]) -> Iterator[tuple[slice, "pl.DataFrame"]]:
        """Read a kept table part by part. Yields each part's rows, and the part."""
        import polars as pl

        with self.files.reader(f"{name}.parquet") as file:
            table = pl.scan_parquet(file)
            row_count = table.select(pl.len()).collect().item()
            for rows in scratch.blocks(row_count, _BLOCKS_PER_TABLE_PART * scratch.BLOCK):
                yield (
                    rows,
                    table.select(columns).slice(rows.start, rows.stop - rows.start).collect(),
                )

    def cells(self, name: str, columns: Sequence[str]) -> Cells:
        """Return a reader of chosen rows of a kept table."""
        return Cells(self.files, name, columns)

    def review_numbers(self, name: str, reviews: Nodes) -> Floats:
        """Return these reviews' cells of a numeric column. NaN is a gap, and times are seconds."""
        if (held := self._held_numbers.get(name)) is not None:
            return held[reviews]
        if name not in self.table_columns("reviews") or not len(reviews):
            return np.full(len(reviews), np.nan)
        return self.cells("reviews", [name]).numbers(reviews)

    def read_review_numbers(self, name: str) -> Floats | None:
        """Return the whole of such a column, for the caller to change. None if there is none."""
        if name not in self.table_columns("reviews"):
            return None
        return self.cells("reviews", [name]).all_numbers()

    def hold_review_numbers(self, name: str) -> Floats | None:
        """The same, but kept and shared. Do not change it."""
        if name not in self._held_numbers:
            self._held_numbers[name] = self.read_review_numbers(name)
        return self._held_numbers[name]

    def table_columns(self, name: str) -> list[str]:
        """Return a kept table's column names, without reading it; empty if there is none."""
        return self.manifest["tables"].get(name, [])

    def not_found(self, node_id: str, kind: str | None, more_missing: int = 0) -> NotFoundError:
        """Return the error for an id that no node of this kind has."""
        kind = kind or self.shape.scored_kind
        message = f"Snapshot {self.id} has no {kind} with the id {quoted(node_id)}"
        if more_missing:
            message += f", nor {more_missing:,} more of the given ids"
        for other_kind, among in self._ranges.items():
            if self.index.find(node_id, among) >= 0:
                return NotFoundError(
                    f"{message}. A {other_kind} has that id; ask for the kind {other_kind}."
                )
        return NotFoundError(f"{message}. Check the id, or build a snapshot that includes it.")
