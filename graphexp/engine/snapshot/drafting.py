"""Writes the files of a snapshot, a block at a time, so that none is ever whole in memory."""

import json
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
import polars as pl
import xxhash
from numpy.typing import NDArray
from polars.io.plugins import register_io_source

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Adjacency, orient_potentials
from graphexp.engine.inference.bp import Inference
from graphexp.engine.inference.network import NO_CLASS, Network
from graphexp.engine.inference.ordering import search_orders
from graphexp.engine.snapshot import layout
from graphexp.engine.snapshot.ids import pack_ids

_ROW_GROUP = 122_880
# Written in such pieces, a file can be cached in huge pages, which speeds up scattered reading.
_HUGE_PAGE_BYTES = 1 << 21


class _CheckedFile:
    """A new file, which keeps the checksum of what is written to it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._checksum = file, xxhash.xxh3_128()
        self._waiting = bytearray()
        self.failure: OSError | None = None

    def write(self, content: Any) -> int:
        self._checksum.update(content)
        self._waiting += memoryview(content)
        self._write_out(len(self._waiting) // _HUGE_PAGE_BYTES * _HUGE_PAGE_BYTES)
        return memoryview(content).nbytes

    def flush(self) -> None:
        """polars calls this. `finish` does the work."""

    def tell(self) -> int:
        return self._file.tell() + len(self._waiting)

    def finish(self) -> dict[str, Any]:
        """Write the rest, and return the file's entry in the manifest."""
        self._write_out(len(self._waiting))
        return {"bytes": self.tell(), "xxh3": self._checksum.hexdigest()}

    def _write_out(self, byte_count: int) -> None:
        try:
            with memoryview(self._waiting)[:byte_count] as written:
                self._file.write(written)
        except OSError as error:
            self.failure = error
            raise
        del self._waiting[:byte_count]


def write_files(
    draft: Path,
    manifest: layout.Manifest,
    network: Network,
    graph: Adjacency,
    inference: Inference,
    documents: Future[dict[str, bytes]],
) -> None:
    """Write every file. The manifest's files, id_bytes and id are set here."""
    with ExitStack() as open_files:

        def create(name: str) -> _CheckedFile:
            return _CheckedFile(open_files.enter_context((draft / name).open("wb")))

        specs = layout.array_specs(manifest)
        files = {name: create(f"{name}.bin") for name in specs}
        for name, part in _parts_of_arrays(network, graph, inference):
            for rows in scratch.blocks(len(part)):
                files[name].write(np.ascontiguousarray(part[rows], specs[name].dtype).reshape(-1))
        manifest["id_bytes"] = files["id_bytes"].tell()
        manifest["files"] = {f"{name}.bin": file.finish() for name, file in files.items()}

        for name in manifest["tables"]:
            file = create(f"{name}.parquet")
            try:
                _write_table(network.tables[name], cast(BinaryIO, file))
            finally:
                if file.failure:  # polars has wrapped it in an error of its own.
                    raise file.failure
            manifest["files"][f"{name}.parquet"] = file.finish()
        for name, content in documents.result().items():
            file = create(name)
            file.write(content)
            manifest["files"][name] = file.finish()
    manifest["id"] = layout.content_id(manifest)
    (draft / layout.MANIFEST).write_text(json.dumps(manifest, indent=1))


def _write_table(table: pl.DataFrame, file: BinaryIO) -> None:
    """The bytes depend on the pieces that polars is handed, so those are always the same."""

    def row_groups(*_pushed_down: object) -> Iterator[pl.DataFrame]:
        return (part.rechunk() for part in table.iter_slices(_ROW_GROUP))

    source = register_io_source(row_groups, schema=table.schema)
    source.sink_parquet(file, statistics=False, row_group_size=_ROW_GROUP)


def _parts_of_arrays(
    network: Network, graph: Adjacency, inference: Inference
) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the content of the snapshot's arrays, by name. The parts of one come in their order."""
    potentials = orient_potentials(network.detector.potentials.values())
    yield "offsets", graph.offsets
    for order in search_orders(graph, network.priors, potentials, inference.messages):
        for places in scratch.blocks(len(order.slots)):
            slots = order.slots[places]
            yield "neighbors", graph.neighbors.take(slots)
            yield "types", graph.types.take(slots)
            yield "messages", inference.messages.take(slots, axis=0)
        yield "runs", order.runs
        if len(network.classes) == 2:
            yield "leaf_odds", order.keys
    yield "priors", network.priors
    yield "log_beliefs", inference.log_beliefs
    yield "potentials", np.array(list(network.detector.potentials.values()))
    labels, observed, nodes = network.labels, network.observed, len(network.ids)
    yield "labels", np.broadcast_to(NO_CLASS, nodes) if labels is None else labels
    yield "observed", np.broadcast_to(False, nodes) if observed is None else observed
    if network.flagged is not None:
        yield "flagged", network.flagged
    if network.features:
        yield "feature_values", network.features.values
        yield "feature_tails", network.features.scores
    for offsets, text in pack_ids(network.ids):
        yield "id_offsets", offsets
        yield "id_bytes", np.frombuffer(text, np.uint8)
