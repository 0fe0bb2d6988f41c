"""The labels that a snapshot has for an audit's targets, and their sources."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Derived, stored
from graphexp.engine.audit.labels.label_sources import (
    EARLY,
    LATE,
    NO_LABEL,
    Sources,
    classes_of,
    read_history,
)
from graphexp.engine.audit.labels.spent_samples import without_spent_samples
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.graph.digests import id_digests, places_in
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live import label_tables
from graphexp.engine.live.journal import detector_digest
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    FIRST_FLAGS_TABLE,
    LABEL_HISTORY_TABLE,
    NODE_TABLE,
    REMOVED_REVIEWS_TABLE,
    SAMPLED_COLUMN,
    WEIGHT_COLUMN,
    WEIGHTS_TABLE,
)

Labels = NDArray[np.int16]


def labels_and_sources(
    snapshot: Snapshot,
    targets: Indices,
    removed: pl.DataFrame,
    flagged: Flags,
    *,
    rescored: bool = False,
    guiding_flags: pl.DataFrame | None = None,
) -> tuple[Labels, Sources]:
    """Returns those of the targets, and after them those of the `removed_rows`.

    `flagged` has the verdict that the snapshot's own rule gives each of both. `rescored` says that
    the removed reviews will be judged anew, so that no sample is spent. If the team chose what to
    label by another detector, `guiding_flags` has the sorted digest `review` of each of its flags.
    """
    labels = scratch.full(len(flagged), NO_CLASS, np.int16)
    labels[: len(targets)] = scratch.by_blocks(snapshot.labels.take, targets)
    weights = _sample_weights(snapshot, targets, len(flagged))
    labelled = Derived(lambda label: label != NO_CLASS, labels)
    arrivals, first_flags = snapshot.table(ARRIVALS_TABLE), snapshot.table(FIRST_FLAGS_TABLE)
    if guiding_flags is not None:
        first_flags = guiding_flags
    if arrivals is None and first_flags is None:
        return labels, Sources.of_tables(labelled, flagged, weights)

    digests = scratch.concatenate(
        [
            scratch.by_blocks(lambda some: id_digests(snapshot.ids_of(some)), targets),
            removed["_review"].to_numpy(),
        ]
    )
    if first_flags is not None:
        flagged = scratch.by_blocks(lambda some: _places(first_flags, some) >= 0, digests)
    of_tables = Sources.of_tables(labelled, flagged, weights)
    if arrivals is None:
        return labels, of_tables
    records = snapshot.table(LABEL_HISTORY_TABLE)
    records = label_tables.as_frame([]) if records is None else records

    # What a label stands for must not depend on which targets are audited, so all history is read.
    listed = pl.concat([arrivals["review"], records["review"]]).unique().sort().to_frame()
    places = scratch.by_blocks(lambda some: _places(listed, some), digests)
    rows = scratch.indices_where(lambda place: place >= 0, places)
    places = places[rows]
    own_verdicts = np.zeros(listed.height, np.bool_)
    own_verdicts[places] = flagged[rows]
    reviews = listed.join(arrivals, on="review", how="left", maintain_order="left").with_columns(
        pl.col("position").fill_null(0),
        pl.col("first_flagged").fill_null(pl.Series(own_verdicts)),
        built=pl.col("first_flagged").is_null(),
    )
    if guiding_flags is not None:
        guided = _places(guiding_flags, listed["review"].to_numpy()) >= 0
        reviews = reviews.with_columns(first_flagged=guided)
    standing = label_tables.standing_labels(records)
    history = read_history(reviews, standing, has_built_sample=weights is not None)
    all_removed = snapshot.table(REMOVED_REVIEWS_TABLE, ["_review", "_detector"])
    if all_removed is not None and not rescored:
        earlier = all_removed.filter(pl.col("_detector") != detector_digest(snapshot))["_review"]
        reviews = reviews.with_columns(left_earlier=pl.col("review").is_in(earlier.implode()))
        review_count = len(snapshot.nodes_of()) + len(all_removed)
        history = without_spent_samples(history, reviews, standing, review_count)

    kinds = stored(of_tables.kinds)
    if history.sources.built_period or history.sources.has_spent_samples:
        np.minimum(kinds, EARLY, out=kinds)  # The tables' sample is replaced, or spent.
    periods = scratch.full(len(labels), history.sources.built_period, np.int32)
    weights = scratch.full(len(labels), 1.0) if weights is None else weights
    first_flagged = stored(flagged)
    # The snapshot settles a present review's class, since a rollback takes back a build's labels.
    is_removed = rows >= len(targets)
    labels[rows[is_removed]] = classes_of(history.spam)[places[is_removed]]
    kind = history.sources.kinds[places]
    kinds[rows] = np.where(
        labels[rows] == NO_CLASS, NO_LABEL, np.where(kind == NO_LABEL, LATE, kind)
    )
    assert history.sources.weights is not None
    weights[rows], periods[rows] = history.sources.weights[places], history.sources.periods[places]
    first_flagged[rows] = history.sources.first_flagged[places]
    if disagreements := history.sources.disagreements:
        every_place = scratch.full(len(labels), -1, np.int64)
        every_place[rows] = places
        disagreements = disagreements._replace(rows=every_place)
    return labels, history.sources._replace(
        disagreements=disagreements,
        kinds=kinds,
        first_flagged=first_flagged,
        periods=periods,
        weights=weights,
        disputed=int(history.disputed[places].sum()),
    )


def _places(table: pl.DataFrame, digests: NDArray[np.uint64]) -> Ints:
    """Returns each digest's row in a table that is sorted by `review`, or -1."""
    return places_in(table["review"].to_numpy(), digests)


def _sample_weights(snapshot: Snapshot, targets: Indices, length: int) -> Floats | None:
    """Returns what the tables give each target's label, or 0 unless it is sampled; None for all."""
    nodes, node_columns = snapshot.nodes_of(), snapshot.table_columns(NODE_TABLE)
    given = [name for name in (WEIGHT_COLUMN, SAMPLED_COLUMN) if name in node_columns]
    if not (given or snapshot.table_columns(WEIGHTS_TABLE)):
        return None
    of_nodes = scratch.zeros(len(nodes))
    if given:
        for rows, part in snapshot.table_parts(NODE_TABLE, given):
            of_nodes[rows] = part.select(pl.coalesce(pl.all().cast(float), 0)).to_series()
        if SAMPLED_COLUMN not in given and not scratch.count_where(_is_a_weight, of_nodes):
            return None
    else:
        for _, part in snapshot.table_parts(WEIGHTS_TABLE, ["review_id", "weight"]):
            reviews = snapshot.index.find_stored(part["review_id"], nodes)
            is_known = reviews >= 0  # A label can wait for a review that has not arrived.
            of_nodes[reviews[is_known]] = part["weight"].to_numpy()[is_known]
    weights = scratch.zeros(length)
    weights[: len(targets)] = scratch.by_blocks(of_nodes.take, targets)
    return weights


def _is_a_weight(weights: Floats) -> Flags:
    return (weights != 0) & (weights != 1)
