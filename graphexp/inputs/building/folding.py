"""Folds the events in a store's ledger into a new snapshot: for a compaction, or for an audit."""

import tempfile
from collections.abc import Collection, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from graphexp.engine.detector.detector import Detector, PriorFeatures
from graphexp.engine.graph.arrays import Ints
from graphexp.engine.inference.network import Network
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.ledger import Ledger, open_with_ledger
from graphexp.engine.live.replay import replayed, snapshot_serving_at
from graphexp.engine.live.review_rows import DERIVED_ID, have_derived_ids
from graphexp.engine.live.served_detectors import naming_notes
from graphexp.engine.live.stored_tables import (
    UNLOGGED_TABLES,
    check_can_be_live,
    lacks_last_verdicts,
)
from graphexp.engine.live.twins import find_twins
from graphexp.engine.shadows.copies import other_detectors
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import Snapshot, open_snapshot
from graphexp.engine.snapshot.erased import read_erased
from graphexp.engine.snapshot.layout import ARRIVALS_TABLE, SHADOW_SCORES_TABLE
from graphexp.engine.snapshot.store import OvertakenError, Succession
from graphexp.engine.snapshot.write import (
    GivenMessages,
    Lineage,
    scratch_folder_for,
    write_snapshot,
)
from graphexp.errors import SnapshotError
from graphexp.inputs.building.columns.numbering import NOT_FOUND, positions
from graphexp.inputs.building.history import event_tables
from graphexp.inputs.building.history.earlier_build import Base, notes_of
from graphexp.inputs.building.history.erased_tables import without_erased
from graphexp.inputs.building.history.history_tables import NO_ARRIVALS, continued
from graphexp.inputs.building.history.merged_twins import merge_twins
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.building.reviews.anonymous import with_own_accounts
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.building.scoring.renewal import renewed
from graphexp.inputs.building.shadows.scores import shadow_scores
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.summary import Summary
from graphexp.storage import Location


def compact(root: Location, position: int) -> Snapshot:
    """Publish the store's current snapshot with the events up to `position` folded in.

    It is what a full build would make, but for its `renewed` thresholds. Every computed prior is
    worked out anew. BP starts afresh too, so where it has several fixed points, the order of the
    events does not choose among them.

    The current snapshot may also be one that a user has built or rolled back to.
    """
    current, ledger = open_snapshot(root), Ledger(root)
    check_can_be_live(current)
    if current.position == position:
        return current
    if current.position > ledger.last_position():
        raise SnapshotError(
            f"The current snapshot, {current.id}, is at position {current.position}, which this "
            "store's events have not reached. Restore the store's folder events/, or roll back."
        )
    if current.position > position:
        raise OvertakenError(f"Snapshot {current.id} has later events; start again.")
    with spilling.within_memory(None, scratch_folder_for(root)):
        base, erased = Base.of(current), read_erased(root)
        tables = _tidied(continued(base.tables, current, ledger, position), current)
        tables = without_erased(tables, erased, current.kinds)
        detector, threshold_notes = renewed(
            current, tables.get(ARRIVALS_TABLE, NO_ARRIVALS), tables["reviews"].height
        )
        network, notes = _network_of(tables, current, detector, position)
        notes |= threshold_notes | naming_notes(detector, [current], ledger)
        lineage = Lineage(
            position,
            succession=Succession(compacts=current.id),
            settings=erased.out_of_notes(current.manifest.get("event_settings", {})),
            erased=len(erased),
        )
        notes = erased.out_of_notes(notes)
        return write_snapshot(network, root, bp=base.bp_options(), notes=notes, lineage=lineage)


def _tidied(replay: event_tables.Replay, snapshot: Snapshot) -> Tables:
    """Apply the rules of a build that the events were not checked against when they came."""
    tables, placeholders = replay.tables, snapshot.placeholders
    options = ReadOptions(
        anonymous=placeholders.anonymous, not_anonymous=placeholders.not_anonymous
    )
    tables["reviews"] = with_own_accounts(tables["reviews"], options, Summary())
    # An export can be ahead of the stream, which then brings its reviews under their real ids.
    reviews = tables["reviews"]
    without_ids = spilling.keep(reviews, reviews["review_id"].str.contains(DERIVED_ID))
    pairs = find_twins(without_ids, replay.added.filter(~have_derived_ids(replay.added)))
    if pairs.height:
        event_tables.drop_rows(tables, UNLOGGED_TABLES["review"], pairs)
        merge_twins(tables, pairs)
        event_tables.drop_rows(tables, "reviews", replay.removed)
        event_tables.drop_rows_of_removed(tables)
    return tables


def pin(root: Location, position: int, detectors: Collection[str] = ()) -> Snapshot:
    """Copy the live graph of a position, with the very priors and messages that it served.

    The copy has the scores of the shadows among the `detectors`. No other shadow can delay it.
    """
    ledger = Ledger(root)
    return _copy(snapshot_serving_at(ledger, position), ledger, position, ledger.root, detectors)


def snapshot_of_now(
    source: Snapshot | str | PathLike[str], detectors: Iterable[str | None] = ()
) -> Snapshot:
    """Open a snapshot. Of a store whose ledger has later events, make a private copy with those.

    Of any store, it has the scores of the shadows among the `detectors`.
    """
    snapshot, ledger = open_with_ledger(source)
    wanted = other_detectors(detectors)
    if snapshot.store and lacks_last_verdicts(snapshot) and Ledger(snapshot.store).epochs():
        ledger = Ledger(snapshot.store)
    if ledger is None:
        return _with_shadows(snapshot, wanted)
    with tempfile.TemporaryDirectory(prefix="graphexp-") as folder:  # Its files stay mapped.
        return _copy(snapshot, ledger, ledger.last_position(), Path(folder) / "snapshot", wanted)


def _with_shadows(snapshot: Snapshot, wanted: Collection[str]) -> Snapshot:
    """One more table needs no copy of the rest."""
    root = snapshot.store
    if not (wanted and root and Shadows(root).read().entries):
        return snapshot
    position = max(Ledger(root).last_position(), snapshot.position)
    with spilling.within_memory(None, Path(tempfile.gettempdir())):
        table, notes = shadow_scores(root, snapshot, position, Base.of(snapshot).tables, wanted)
    with tempfile.TemporaryFile() as file:
        table.write_parquet(file)
        file.seek(0)
        files = snapshot.files.with_file(f"{SHADOW_SCORES_TABLE}.parquet", file.fileno())
    tables = snapshot.manifest["tables"] | {SHADOW_SCORES_TABLE: table.columns}
    manifest = snapshot.manifest | {"tables": tables, "notes": snapshot.notes | notes}
    return Snapshot(snapshot.path, manifest, files, snapshot.source)


def _copy(
    snapshot: Snapshot, ledger: Ledger, position: int, out: Location, wanted: Collection[str]
) -> Snapshot:
    with spilling.within_memory(None, scratch_folder_for(out)):
        tables = continued(Base.of(snapshot).tables, snapshot, ledger, position).tables
        notes = naming_notes(snapshot.detector, [snapshot], ledger)
        if wanted:
            table, of_shadows = shadow_scores(ledger.root, snapshot, position, tables, wanted)
            notes |= of_shadows
            if table.height:
                tables[SHADOW_SCORES_TABLE] = table
        network, of_build = _network_of(tables, snapshot, snapshot.detector, position)
        network, messages = _as_served(network, replayed(snapshot, ledger, position))
        lineage = Lineage(position, pinned=True, is_private=out != ledger.root)
        return write_snapshot(
            network, out, messages=messages, notes=of_build | notes, lineage=lineage
        )


def _as_served(network: Network, graph: LiveGraph) -> tuple[Network, GivenMessages]:
    """Return the network with the live graph's priors, and that graph's messages."""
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
    served = replace(network, priors=searchable.priors[rows], features=_features(graph, rows))
    return served, GivenMessages(senders, receivers, searchable.messages[slots])


def _network_of(
    tables: Tables, snapshot: Snapshot, detector: Detector, position: int
) -> tuple[Network, dict[str, Any]]:
    """Return the network under the snapshot's settings, and the notes for it."""
    if tables["reviews"].is_empty():
        raise SnapshotError("Every review has been removed, and a snapshot needs one. Ingest one.")
    summary, settings = Summary(), snapshot.build_settings
    summary.note(f"Folded the events up to position {position} into the snapshot {snapshot.id}.")
    rating_scale = settings.get("rating_scale")
    network = review_network(tables, detector, rating_scale, summary)
    return network, notes_of(summary, settings)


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
    overlay, is_changed = graph.memory.overlay, rows >= graph.memory.first_row
    columns = []
    for stored, changed in (
        (overlay.stored_values, overlay.values),
        (overlay.stored_scores, overlay.scores),
    ):
        merged = np.full((len(rows), changed.shape[1]), np.nan, np.float32)
        merged[~is_changed, : stored.shape[1]] = stored[rows[~is_changed]]
        merged[is_changed] = changed[rows[is_changed] - graph.memory.first_row]
        columns.append(merged)
    values, scores = columns
    if np.isnan(scores).all():
        return None
    return PriorFeatures(graph.feature_names, values, scores)
