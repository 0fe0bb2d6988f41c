"""Runs BP on a network and publishes the result as a snapshot."""

import io
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from graphexp.common.durable import beside, replace_folder, sync
from graphexp.engine.model.adjacency import adjacency_of
from graphexp.engine.model.arrays import Adjacency, orient
from graphexp.engine.model.bp import BPOptions, Inference, check_messages, propagate
from graphexp.engine.model.checks import check_evidence, check_network
from graphexp.engine.model.network import Network
from graphexp.engine.model.ordering import SearchOrder, search_order
from graphexp.engine.model.threshold import DEFAULT_TOP, top_threshold
from graphexp.engine.snapshot import layout
from graphexp.engine.snapshot import store as stores
from graphexp.engine.snapshot.ids import pack_ids
from graphexp.engine.snapshot.messages import GivenMessages, carry_over, place_given
from graphexp.engine.snapshot.read import open_snapshot
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import InputError

__all__ = ["GivenMessages", "check_destination", "write_snapshot"]

_GIVEN_TOLERANCE = 1e-5  # A detector's own messages are often kept in single precision.


def write_snapshot(
    network: Network,
    out: str | os.PathLike[str],
    *,
    bp: BPOptions | None = None,
    start: Snapshot | None = None,
    messages: GivenMessages | None = None,
    notes: dict[str, Any] | None = None,
    store: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Snapshot:
    """Publish at `out`, or into the store there. Until that succeeds, `out` stays as it was."""
    path, bp, report = Path(out).resolve(), bp or BPOptions(), progress or (lambda _: None)
    store = store or stores.is_store(path)
    check_destination(path, store=store)
    check_network(network)
    graph, potentials = adjacency_of(network), orient(network.potentials.values())
    if messages is None:
        report("Running belief propagation")
        first = carry_over(network, graph, start) if start else None
        # In a review network the priors, not the schedule, settle which fixed point is reached.
        even = start is None and "review" not in network.kinds
        inference = propagate(graph, network.priors, potentials, bp, start=first, even_start=even)
    else:
        report("Checking the given messages")
        placed, tolerance = (
            place_given(network, graph, messages),
            max(bp.tolerance, _GIVEN_TOLERANCE),
        )
        inference = check_messages(graph, network.priors, potentials, placed, tolerance)
    check_evidence(network, graph, potentials, inference.log_beliefs)
    report("Indexing for the search")
    order = search_order(graph, network.priors, potentials, inference.messages)

    report("Writing the snapshot")
    draft = beside(path / "snapshots" / "new" if store else path)
    try:
        draft.mkdir(parents=True)
        manifest = _manifest(network, inference, notes or {})
        _write_files(draft, manifest, network, _arrays(network, graph, inference, order))
        if store:
            path = stores.publish(path, draft, manifest["id"])
        else:
            replace_folder(draft, path)
    except OSError as error:
        raise InputError(
            f"Cannot write the snapshot to {path}: {error.strerror or error}. "
            "Free some space, or choose a folder that you may write to."
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return open_snapshot(path)


def check_destination(path: Path, *, store: bool) -> None:
    """Refuse a place where publishing would delete anything but an earlier snapshot."""
    if not path.exists() or stores.is_store(path):
        return
    if not path.is_dir():
        raise InputError(f"{path} is a file; give a new or empty folder for the snapshot.")
    present = {entry.name for entry in path.iterdir()}
    ours = {"snapshots", ".lock"} if store else _listed_files(path)
    if foreign := sorted(present - ours):
        raise InputError(
            f"{path} holds {foreign[0]!r}, which is no part of a {'store' if store else 'snapshot'}"
            "; move it away, or give a new or empty folder."
        )


def _listed_files(path: Path) -> set[str]:
    try:
        manifest = json.loads((path / layout.MANIFEST).read_bytes())
        return (
            {layout.MANIFEST, *manifest["files"]} if manifest["format"] == layout.FORMAT else set()
        )
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _manifest(network: Network, inference: Inference, notes: dict[str, Any]) -> layout.Manifest:
    threshold = None
    if reviews := network.kinds.get("review"):
        threshold = top_threshold(np.exp(inference.log_beliefs[:reviews, 1]), DEFAULT_TOP)
    return {
        "format": layout.FORMAT,
        "version": layout.FORMAT_VERSION,
        "id": "",
        "classes": list(network.classes),
        "kinds": {kind: int(count) for kind, count in network.kinds.items()},
        "edges": len(network.sources),
        "edge_types": list(network.potentials),
        "id_bytes": int(network.ids.str.len_bytes().to_numpy().sum()) + len(network.ids),
        "has_flagged": network.flagged is not None,
        "features": network.features.names if network.features else {},
        "tables": {name: network.tables[name].columns for name in sorted(network.tables)},
        "threshold": threshold,
        "bp": {key: getattr(inference, key) for key in ("converged", "residual", "sweeps")},
        "files": {},
        "built_at": int(time.time()),
        "notes": notes,
    }


def _arrays(
    network: Network, graph: Adjacency, inference: Inference, order: SearchOrder
) -> Iterator[tuple[str, NDArray[Any]]]:
    """One at a time, since most are copies."""
    nodes, nothing = len(network.ids), np.zeros(0)
    yield "offsets", graph.offsets
    yield "neighbors", graph.neighbors.take(order.slots)
    yield "types", graph.types.take(order.slots)
    yield "runs", order.runs
    yield "leaf_odds", order.keys if len(network.classes) == 2 else nothing
    yield "messages", inference.messages.take(order.slots, axis=0)
    yield "priors", network.priors
    yield "log_beliefs", inference.log_beliefs
    yield "potentials", np.array(list(network.potentials.values()))
    yield "labels", np.full(nodes, -1, np.int16) if network.labels is None else network.labels
    yield "observed", np.zeros(nodes, bool) if network.observed is None else network.observed
    yield "flagged", nothing if network.flagged is None else network.flagged
    yield "feature_values", network.features.values if network.features else nothing
    yield "feature_tails", network.features.tails if network.features else nothing
    yield from zip(("id_offsets", "id_bytes"), pack_ids(network.ids), strict=True)


def _write_files(
    draft: Path,
    manifest: layout.Manifest,
    network: Network,
    arrays: Iterator[tuple[str, NDArray[Any]]],
) -> None:
    def finish(name: str, *parts: Any) -> None:
        checksum = xxhash.xxh3_128()
        with (draft / name).open("wb") as file:
            for part in parts:
                file.write(part)
                checksum.update(part)
            manifest["files"][name] = {"bytes": file.tell(), "xxh3": checksum.hexdigest()}

    specs = layout.array_specs(manifest)
    for name, array in arrays:
        dtype, shape = specs[name]
        flat = np.ascontiguousarray(array, dtype).reshape(-1)
        finish(f"{name}.bin", flat, np.zeros(int(np.prod(shape)) - flat.size, dtype))
    for name in manifest["tables"]:
        buffer = io.BytesIO()
        network.tables[name].rechunk().write_parquet(buffer, statistics=False)
        finish(f"{name}.parquet", buffer.getbuffer())
    manifest["id"] = layout.content_id(manifest)
    (draft / layout.MANIFEST).write_text(json.dumps(manifest, indent=1))
    for written in (*draft.iterdir(), draft):
        sync(written)
