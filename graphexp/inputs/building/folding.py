"""Folds a store's archived events into a new snapshot: for a compaction, or for an audit."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from graphexp.engine.live.archive import Archive
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.replay import snapshot_serving_at
from graphexp.engine.live.stored import check_can_be_live
from graphexp.engine.model.arrays import Ints
from graphexp.engine.model.network import Network, PriorFeatures
from graphexp.engine.snapshot import Snapshot, open_snapshot
from graphexp.engine.snapshot.write import (
    GivenMessages,
    Lineage,
    scratch_folder_for,
    write_snapshot,
)
from graphexp.errors import SnapshotError
from graphexp.inputs.building.base import Base, notes_of
from graphexp.inputs.building.event_tables import apply_to_tables
from graphexp.inputs.building.numbering import NOT_FOUND, positions
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary
from graphexp.storage import Location


def compact(root: Location, position: int) -> Snapshot:
    """Publish the store's current snapshot with the events up to `position` folded in.

    It is what a full build would make, but it keeps the threshold. Every computed prior is worked
    out anew. BP starts afresh too, so where it has several fixed points, the order of the events
    does not choose among them.

    The current snapshot may also be one that a user has built or rolled back to. It then gets all
    the events after its own position that the archive still has.
    """
    current, archive = open_snapshot(root), Archive(root)
    check_can_be_live(current)
    if current.position == position:
        return current
    if current.position > position:
        raise SnapshotError(
            f"The current snapshot, {current.id}, is at position {current.position}, which this "
            "store's events have not reached. Roll back, or publish one built from tables."
        )
    after = max(current.position, (archive.first_position() or position + 1) - 1)
    with spilling.within_memory(None, scratch_folder_for(root)):
        base, _graph, network, notes = _fold(current, archive, after, position)
        return write_snapshot(
            network,
            root,
            bp=base.bp_options(),
            notes=notes,
            lineage=Lineage(position, current.threshold, replaces=current.id),
        )


def pin(root: Location, position: int) -> Snapshot:
    """Copy the live graph of a position, with the very priors and messages that it served."""
    with spilling.within_memory(None, scratch_folder_for(root)):
        return _pin(root, position)


def _pin(root: Location, position: int) -> Snapshot:
    archive = Archive(root)
    serving = snapshot_serving_at(archive, position)
    _base, graph, network, notes = _fold(serving, archive, serving.position, position)
    new_numbers = _new_numbers(graph, network)
    nodes = np.empty(len(network.ids), np.int64)  # The live graph's, in the network's order.
    present = np.flatnonzero(new_numbers != NOT_FOUND)
    nodes[new_numbers[present]] = present
    searchable, rows = graph.rows_of(nodes)

    starts = searchable.offsets[rows].astype(np.int64)
    degrees = searchable.ends[rows] - starts
    receivers = np.repeat(np.arange(len(nodes), dtype=np.int32), degrees)
    # A node's slots follow on from its first, here as in the live graph.
    slots = np.arange(len(receivers)) + (starts - (degrees.cumsum() - degrees))[receivers]
    senders = new_numbers[searchable.neighbors[slots]].astype(np.int32)
    return write_snapshot(
        replace(network, priors=searchable.priors[rows], features=_features(graph, rows)),
        root,
        messages=GivenMessages(senders, receivers, searchable.messages[slots]),
        notes=notes,
        lineage=Lineage(position, serving.threshold, pinned=True),
    )


def _fold(
    snapshot: Snapshot, archive: Archive, after: int, position: int
) -> tuple[Base, LiveGraph, Network, dict[str, Any]]:
    base, graph, summary = Base.open(snapshot), LiveGraph(snapshot), Summary()
    tables = apply_to_tables(graph, base.tables, archive.events_between(after, position))
    if tables["reviews"].is_empty():
        raise SnapshotError("Every review has been removed, and a snapshot needs one. Ingest one.")
    summary.note(f"Folded the events up to position {position} into the snapshot {snapshot.id}.")
    rating_scale = base.settings.get("rating_scale")
    network = review_network(tables, snapshot.potentials, rating_scale, summary, snapshot.detector)
    return base, graph, network, notes_of(summary, base.settings)


def _new_numbers(graph: LiveGraph, network: Network) -> Ints:
    """Return the network's number for each node of the live graph, or `NOT_FOUND`."""
    snapshot, registry = graph.snapshot, graph.registry
    numbers = np.full(registry.first_added + len(registry), NOT_FOUND)
    for kind, added in zip(network.kinds, registry.added, strict=True):
        stored = np.array(snapshot.nodes_of(kind), np.int64)
        nodes = np.concatenate([stored, np.array(list(added.values()), np.int64)])
        ids = pl.concat([snapshot.ids_of(stored), pl.Series(list(added), dtype=pl.String)])
        places = positions(ids, network.ids_of_kind(kind))
        is_found = places != NOT_FOUND
        numbers[nodes[is_found]] = network.nodes_of(kind).start + places[is_found]
    return numbers


def _features(graph: LiveGraph, rows: Ints) -> PriorFeatures | None:
    """Return the behaviour behind the live graph's computed priors, for these rows."""
    overlay, is_changed = graph.storage.overlay, rows >= graph.storage.first_row
    columns = []
    for stored, changed in (
        (overlay.stored_values, overlay.values),
        (overlay.stored_tails, overlay.tails),
    ):
        merged = np.full((len(rows), changed.shape[1]), np.nan, np.float32)
        merged[~is_changed, : stored.shape[1]] = stored[rows[~is_changed]]
        merged[is_changed] = changed[rows[is_changed] - graph.storage.first_row]
        columns.append(merged)
    values, tails = columns
    if np.isnan(tails).all():
        return None
    return PriorFeatures(names=graph.feature_names, values=values, tails=tails)
