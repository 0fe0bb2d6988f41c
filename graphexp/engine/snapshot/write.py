"""Runs BP on a network and publishes the result as a snapshot."""

import json
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from graphexp.common.durable import held, replace_folder, sync, temporary_path_beside
from graphexp.common.threads import meanwhile
from graphexp.engine.detector.file_format import detector_to_json
from graphexp.engine.detector.threshold import DEFAULT_TOP, top_threshold
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Adjacency, Ints, Potentials, orient_potentials
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.inference.adjacency import adjacency_of
from graphexp.engine.inference.bp import (
    BPOptions,
    Inference,
    infer_from_messages,
    moving_nodes,
    propagate,
)
from graphexp.engine.inference.checks import check_network
from graphexp.engine.inference.contradictions import check_evidence
from graphexp.engine.inference.network import Network
from graphexp.engine.signals.of_network import signals_of_network
from graphexp.engine.signals.signal import signals_to_json
from graphexp.engine.snapshot import cache, layout
from graphexp.engine.snapshot import store as stores
from graphexp.engine.snapshot.drafting import write_files
from graphexp.engine.snapshot.erased import ERASURES_FOLDER, read_erased
from graphexp.engine.snapshot.erasures import Erasures
from graphexp.engine.snapshot.messages import GivenMessages, carry_over, place_given
from graphexp.engine.snapshot.read import open_snapshot
from graphexp.engine.snapshot.result_files import RESULTS_FOLDER
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import InputError
from graphexp.storage import BucketPath, Location, LocationLike, location_of
from graphexp.storage.locations import LOCK_FILE

__all__ = ["GivenMessages", "Lineage", "check_destination", "scratch_folder_for", "write_snapshot"]

_GIVEN_TOLERANCE = 1e-5  # A detector's own messages are often kept in single precision.
_UNCONVERGED_EXAMPLES = 5


class Lineage(NamedTuple):
    """How a snapshot continues a live graph."""

    position: int = 0
    """That of the last event that is folded into it."""
    succession: stores.Succession = stores.Succession()
    settings: dict[str, Any] | None = None
    """Those that decide how events are taken. A service sees a change only by the snapshot's id."""
    pinned: bool = False
    """Whether it is the live graph itself, messages and all, copied for an audit."""
    erased: int | None = None
    """The length of the store's `Erased` when that was taken out of its tables."""
    replaces: Snapshot | None = None
    """The snapshot that it is, but for erased accounts. The store's index does not list it yet."""
    is_private: bool = False
    """Whether it is deleted as soon as it is open, so that it need not reach the disk."""


def write_snapshot(
    network: Network,
    out: LocationLike,
    *,
    bp: BPOptions | None = None,
    start: Snapshot | None = None,
    messages: GivenMessages | None = None,
    notes: dict[str, Any] | None = None,
    store: bool = False,
    lineage: Lineage | None = None,
    progress: Callable[[str], None] | None = None,
) -> Snapshot:
    """Run BP on a network, publish the snapshot, and open it.

    Args:
        out: The snapshot's folder, or a store's. It stays as it was unless publishing succeeds.
        start: An earlier snapshot, whose messages BP starts from.
        messages: A detector's own messages, which are stored in place of a BP run.
        notes: Any JSON, which the manifest keeps. It does not affect the snapshot's id.
        store: Whether to make a store at `out`. One that is there already is used anyway, and in
            a bucket there is always one.
        lineage: What the snapshot takes over from a live graph.
        progress: Called with the name of each stage.
    """
    path = check_destination(out, store=store)
    bp, lineage = bp or BPOptions(), lineage or Lineage()
    report_stage = progress or (lambda stage: None)
    store = store or stores.is_store(path)
    check_network(network)
    graph, potentials = (
        adjacency_of(network),
        orient_potentials(network.detector.potentials.values()),
    )
    documents = meanwhile(partial(_documents_of, network, graph))
    tolerance = bp.tolerance if messages is None else max(bp.tolerance, _GIVEN_TOLERANCE)
    if messages is None:
        report_stage("Running belief propagation")
        inference = _run_bp(network, graph, potentials, bp, start)
    else:
        report_stage("Checking the given messages")
        placed = place_given(network, graph, messages)
        inference = infer_from_messages(graph, network.priors, potentials, placed, tolerance)
        if lineage.pinned:  # No sweeps would mark the messages as those of the user's detector.
            inference = inference._replace(sweeps=1)
        if lineage.replaces:
            inference = inference._replace(**lineage.replaces.manifest["bp"])
    check_evidence(network, graph, inference.log_beliefs)
    if not (inference.converged or lineage.replaces):
        moving = moving_nodes(graph, network.priors, potentials, inference.messages, tolerance)
        network = _with_unconverged(network, moving)

    report_stage("Writing the snapshot")
    manifest = _manifest(network, inference, notes or {})
    if lineage.position:
        manifest["position"] = lineage.position
    if lineage.replaces:
        manifest["replaces"] = lineage.replaces.id
    if lineage.settings:
        manifest["event_settings"] = lineage.settings
    if (table := network.tables.get(layout.UNCONVERGED_TABLE)) is not None:
        examples = table.drop("node").head(_UNCONVERGED_EXAMPLES).to_dicts()
        manifest["unconverged"] = {"nodes": len(table), "examples": examples}
    with _draft_for(path, store=store) as draft:
        _check_nothing_was_erased(path, lineage)
        write_files(draft, manifest, network, graph, inference, documents)
        for written in () if lineage.is_private else (*draft.iterdir(), draft):
            sync(written)
        _check_nothing_was_erased(path, lineage)
        folder = _publish(path, draft, manifest["id"], lineage, store=store)
    return open_snapshot(folder)


def check_destination(out: LocationLike, *, store: bool) -> Location:
    """Refuse a place where publishing would delete anything but an earlier snapshot.

    `store` says whether a store is to be made there. Returns the place, as an absolute path.
    """
    path = location_of(out)
    # A store that has no index yet may hold what an unfinished first build has left. One whose
    # index was lost may also hold what audits and moderators have left.
    expected = {stores.SNAPSHOTS_FOLDER, stores.SHADOWS_FOLDER, LOCK_FILE}
    expected |= {stores.REPORTS_FOLDER, RESULTS_FOLDER, stores.CAMPAIGNS_FOLDER, ERASURES_FOLDER}
    if isinstance(path, BucketPath):
        if not stores.is_store(path):
            names = (stored.path.name_within(path).partition("/")[0] for stored in path.objects())
            _refuse_others(path, names, expected, "store")
        return path
    path = path.resolve()
    if not path.exists() or stores.is_store(path):
        return path
    if not path.is_dir():
        raise InputError(f"{path} is a file; give a new or empty folder for the snapshot.")
    present = sorted(entry.name for entry in path.iterdir())
    if store:
        _refuse_others(path, present, expected, "store")
    else:
        _refuse_others(path, present, _snapshot_file_names(path), "snapshot")
    return path


def scratch_folder_for(destination: Location) -> Path:
    """Return a folder that exists, on the disk that a snapshot for this place is written to."""
    folder = cache.cache_folder() if isinstance(destination, BucketPath) else destination
    return next(each for each in (folder, *folder.absolute().parents) if each.is_dir())


def _check_nothing_was_erased(path: Location, lineage: Lineage) -> None:
    """What was read before an erasure must not be written after it."""
    has_more = lineage.erased is not None and len(read_erased(path)) != lineage.erased
    if has_more or (lineage.pinned and lineage.position < Erasures(path).state().no_copies_before):
        raise stores.OvertakenError("An account was erased from the store meanwhile; start again.")


def _refuse_others(path: Location, names: Iterable[str], expected: set[str], what: str) -> None:
    for name in names:
        if name not in expected:
            raise InputError(
                f"{path} holds {name!r}, which is not part of a {what}; move it away, or give a "
                "new or empty folder."
            )


def _snapshot_file_names(path: Path) -> set[str]:
    """Return the names of the files of the snapshot in a folder; none if it holds no snapshot."""
    try:
        manifest = json.loads((path / layout.MANIFEST).read_bytes())
        if manifest["format"] != layout.FORMAT:
            return set()
        return {layout.MANIFEST, *manifest["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _documents_of(network: Network, graph: Adjacency) -> dict[str, bytes]:
    """Return the files besides arrays and tables. They need no beliefs, so BP runs meanwhile."""
    if not network.shape.is_review_network:
        return {}
    removed = network.tables.get(layout.REMOVED_REVIEWS_TABLE)
    return {layout.SIGNALS_FILE: signals_to_json(signals_of_network(network, graph, removed))}


def _run_bp(
    network: Network,
    graph: Adjacency,
    potentials: Potentials,
    options: BPOptions,
    earlier: Snapshot | None,
) -> Inference:
    if earlier is not None:
        start = carry_over(network, graph, earlier)
        return propagate(graph, network.priors, potentials, options, start=start)
    # In a review network the priors, not the schedule, settle which fixed point is reached.
    even_start = not network.shape.is_review_network
    return propagate(graph, network.priors, potentials, options, even_start=even_start)


def _with_unconverged(network: Network, nodes: Ints) -> Network:
    """Add a table of the nodes on which BP did not converge."""
    if len(nodes) == 0:
        return network
    kinds = np.searchsorted(np.cumsum(list(network.kinds.values())), nodes, side="right")
    kind_names = pl.Series(list(network.kinds)).gather(kinds)
    table = pl.DataFrame({"kind": kind_names, "id": network.ids.gather(nodes), "node": nodes})
    return replace(network, tables={**network.tables, layout.UNCONVERGED_TABLE: table})


def _manifest(network: Network, inference: Inference, notes: dict[str, Any]) -> layout.Manifest:
    """Return the manifest, but for what `write_files` fills in."""
    detector, threshold = network.detector, None
    if detector.thresholds.beliefs:
        threshold = detector.thresholds.beliefs[0]
    elif network.shape.is_review_network:
        beliefs = scratch.by_blocks(np.exp, inference.log_beliefs[: network.kinds["review"], SPAM])
        threshold = top_threshold(beliefs, DEFAULT_TOP)
    manifest = {
        "format": layout.FORMAT,
        "version": layout.FORMAT_VERSION,
        "id": "",
        "classes": list(network.classes),
        "kinds": {kind: int(count) for kind, count in network.kinds.items()},
        "edges": len(network.sources),
        "edge_types": list(network.detector.potentials),
        "id_bytes": 0,
        "has_flagged": network.flagged is not None,
        "features": network.features.names if network.features else {},
        "tables": {name: network.tables[name].columns for name in sorted(network.tables)},
        "threshold": threshold,
        "bp": {
            "converged": inference.converged,
            "residual": inference.residual,
            "sweeps": inference.sweeps,
        },
        "files": {},
        "built_at": int(time.time()),
        "notes": notes,
    }
    if detector.is_tuned:
        manifest["detector"] = detector_to_json(detector)
    elif detector.is_centred:
        manifest |= {"centring": detector.centring, "resting_priors": detector.resting_priors}
    return manifest


@contextmanager
def _draft_for(path: Location, *, store: bool) -> Iterator[Path]:
    """Give a new folder on the disk that the snapshot is for, and delete it unless it is moved."""
    if isinstance(path, BucketPath):
        place, remedy = cache.cache_folder(), cache.WRITING_REMEDY
        draft = temporary_path_beside(place / "new")
    else:
        place, remedy = path, "Free some space, or choose a folder that you may write to."
        draft = temporary_path_beside(path / stores.SNAPSHOTS_FOLDER / "new" if store else path)
    try:
        draft.mkdir(parents=True)
        with held(draft):
            yield draft
    except OSError as error:
        raise InputError(
            f"Cannot write the snapshot to {place}: {error.strerror or error}. {remedy}"
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _publish(
    path: Location, draft: Path, snapshot_id: str, lineage: Lineage, *, store: bool
) -> Location:
    """Move a finished draft into place, and return the snapshot's folder."""
    if isinstance(path, Path) and not store:
        replace_folder(draft, path)
        return path
    if lineage.pinned:
        folder = stores.pin(path, draft, snapshot_id)
    elif lineage.replaces:
        folder = stores.pin(path, draft, snapshot_id, stores.SNAPSHOTS_FOLDER)
    else:
        folder = stores.publish(path, draft, snapshot_id, lineage.succession)
    if isinstance(path, BucketPath):
        cache.keep_uploaded(draft)
    return folder
