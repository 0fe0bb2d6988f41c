"""Writes a snapshot again without erased accounts, so that everybody else's appeals still work.

No belief is worked out anew. Every other node keeps its prior, and every other edge its messages.
"""

import numpy as np
import polars as pl

from graphexp.engine.detector.detector import PriorFeatures
from graphexp.engine.graph.arrays import SLOTS_PER_EDGE, Flags, Ints, owners_of
from graphexp.engine.inference.network import Network
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.erased import Erased
from graphexp.engine.snapshot.layout import (
    FAIR_BELIEFS_TABLE,
    OVERRIDES_TABLE,
    OWN_JUDGED_TABLE,
    UNCONVERGED_TABLE,
)
from graphexp.engine.snapshot.write import GivenMessages, Lineage, write_snapshot
from graphexp.inputs.building.history.earlier_build import read_table
from graphexp.inputs.building.history.erased_tables import without_erased
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.storage import Location


def tables_to_keep(snapshot: Snapshot, erased: Erased) -> Tables | None:
    """Return what is left of its tables, or None if it has nothing to erase."""
    tables = {name: read_table(snapshot, name) for name in snapshot.manifest["tables"]}
    kept = without_erased(tables, erased, snapshot.kinds)
    is_same = all(kept.get(name) is table for name, table in tables.items())
    return None if is_same and erased.out_of_notes(snapshot.notes) == snapshot.notes else kept


def write_again(snapshot: Snapshot, tables: Tables, erased: Erased, root: Location) -> Snapshot:
    """Put the snapshot with only the reviews in `tables` into the store, unlisted."""
    arrays, review_count = snapshot.arrays, len(snapshot.nodes_of())
    ids = snapshot.ids_of(np.arange(snapshot.node_count))
    is_kept = np.zeros(snapshot.node_count, np.bool_)
    is_kept[:review_count] = ids[:review_count].is_in(tables["reviews"]["review_id"].implode())

    # Each edge has a review at one end, and any other node stays for as long as it has an edge.
    owners = owners_of(arrays["offsets"], slice(0, len(arrays["neighbors"])))
    neighbors = arrays["neighbors"]
    slots = np.flatnonzero(is_kept[owners] | is_kept[neighbors])
    is_kept[owners[slots]] = True
    numbers = (is_kept.cumsum() - 1).astype(np.int32)
    edges = slots[owners[slots] < review_count]

    features = None
    if names := snapshot.manifest["features"]:
        values, scores = arrays["feature_values"], arrays["feature_tails"]
        features = PriorFeatures(names, values[is_kept], scores[is_kept])
    network = Network(
        classes=snapshot.classes,
        kinds={kind: int(is_kept[snapshot.nodes_of(kind)].sum()) for kind in snapshot.kinds},
        ids=ids.filter(is_kept),
        priors=snapshot.priors[is_kept],
        sources=numbers[owners[edges]],
        targets=numbers[neighbors[edges]],
        edge_types=arrays["types"][edges] // SLOTS_PER_EDGE,
        detector=snapshot.detector,
        labels=snapshot.labels[is_kept],
        flagged=None if snapshot.flagged is None else snapshot.flagged[is_kept[:review_count]],
        features=features,
        rating_scale=snapshot.rating_scale,
        tables=_renumbered(tables, is_kept, numbers),
    )
    messages = GivenMessages(
        numbers[neighbors[slots]], numbers[owners[slots]], arrays["messages"][slots]
    )
    settings = erased.out_of_notes(snapshot.manifest.get("event_settings", {}))
    lineage = Lineage(snapshot.position, settings=settings, replaces=snapshot)
    notes = erased.out_of_notes(snapshot.notes)
    return write_snapshot(network, root, messages=messages, notes=notes, lineage=lineage)


def _renumbered(tables: Tables, is_kept: Flags, numbers: Ints) -> Tables:
    """Mend the tables that go by the nodes' numbers."""
    tables = dict(tables)
    for name in tables.keys() & {FAIR_BELIEFS_TABLE, OWN_JUDGED_TABLE}:
        tables[name] = tables[name].filter(is_kept[: tables[name].height])
    for name in tables.keys() & {OVERRIDES_TABLE, UNCONVERGED_TABLE}:
        nodes = tables[name]["node"].to_numpy()
        renumbered = pl.Series(numbers[nodes]).cast(tables[name].schema["node"])
        tables[name] = tables[name].with_columns(node=renumbered).filter(is_kept[nodes])
    return tables
