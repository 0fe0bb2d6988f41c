"""The two builds: read the tables, run BP, and publish the snapshot."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Unpack

from graphexp.engine.model.bp import BPOptions
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.write import check_destination, write_snapshot
from graphexp.errors import InputError
from graphexp.inputs.building.base import LASTING_READ_OPTIONS, Base, notes_of
from graphexp.inputs.building.graph_network import graph_network
from graphexp.inputs.building.messages import MessageSource, read_messages
from graphexp.inputs.building.potentials import PotentialSource, potentials_for_reviews
from graphexp.inputs.building.review_network import read_tables, review_network
from graphexp.inputs.tables.options import ReadKeywords, ReadOptions
from graphexp.inputs.tables.reader import Reader, TableSource


def build_reviews(
    reviews: TableSource | None = None,
    *,
    out: str | os.PathLike[str],
    reviewers: TableSource | None = None,
    products: TableSource | None = None,
    labels: TableSource | None = None,
    base: Snapshot | str | os.PathLike[str] | None = None,
    messages: MessageSource | None = None,
    rating_scale: tuple[float, float] | None = None,
    reviewer_epsilon: float | None = None,
    product_epsilon: float | None = None,
    potentials: PotentialSource | None = None,
    damping: float | None = None,
    tolerance: float | None = None,
    max_sweeps: int | None = None,
    store: bool = False,
    progress: Callable[[str], None] | None = None,
    **reading: Unpack[ReadKeywords],
) -> Snapshot:
    """Build a review network's snapshot at `out`, and open it.

    Each table is a path or a data frame. Every keyword is the `graphexp build` flag of that name,
    as docs/input.md describes it; `columns` is a mapping such as `{"product": "sku"}`. With `base`,
    the tables add to that snapshot, and settings that are not given stay as they were. `progress`
    is called with the name of each stage. `summary_of` tells how the tables were read.
    """
    if reviews is None and base is None:
        raise InputError("There are no reviews; give a review table, a base snapshot, or both.")
    report = progress or (lambda stage: None)
    check_destination(Path(out).resolve(), store=store)
    earlier = Base() if base is None else Base.open(base)
    asked = ReadOptions(**reading)
    lasting = {name: getattr(asked, name) for name in LASTING_READ_OPTIONS}
    lasting["columns"] = {**earlier.settings.get("columns", {}), **asked.columns} or None
    lasting = earlier.settled(**lasting)
    options: dict[str, Any] = {**reading, **lasting}
    reader = Reader(ReadOptions(**options))
    bp = earlier.settled(damping=damping, tolerance=tolerance, max_sweeps=max_sweeps)
    scale = earlier.settled(rating_scale=rating_scale and [float(end) for end in rating_scale])
    settings, bp_options = lasting | bp | scale, BPOptions(**bp)
    matrices = potentials_for_reviews(
        reviewer_epsilon, product_epsilon, potentials, earlier.potentials
    )
    if earlier.snapshot:
        kept = [name for name, value in earlier.settings.items() if settings[name] == value]
        if (reviewer_epsilon, product_epsilon) == (None, None) and potentials is None:
            kept.append("potentials")
        reader.summary.note(
            f"Added to the snapshot {earlier.snapshot.id}. "
            f"Settings carried over: {', '.join(kept) or 'none'}."
        )

    if earlier.snapshot and earlier.snapshot.info().sweeps == 0 and messages is None:
        raise InputError(
            "The base holds a detector's own messages, which a BP run would replace. "
            "Give --messages for the whole network, or build without --base."
        )

    report("Reading the tables")
    tables = read_tables(reader, earlier.tables, reviews, reviewers, products, labels)
    report("Computing the priors")
    network = review_network(tables, matrices, scale.get("rating_scale"), reader.summary)
    given = None if messages is None else read_messages(reader, messages, network)
    reader.check_columns_found(asked.columns)
    return write_snapshot(
        network,
        out,
        bp=bp_options,
        start=earlier.snapshot,
        messages=given,
        notes=notes_of(reader.summary, settings),
        store=store,
        progress=progress,
    )


def build_graph(
    edges: TableSource,
    *,
    out: str | os.PathLike[str],
    nodes: TableSource | None = None,
    messages: MessageSource | None = None,
    classes: Sequence[str] | None = None,
    agreement: float | None = None,
    observed_prior: float | None = None,
    potentials: PotentialSource | None = None,
    damping: float | None = None,
    tolerance: float | None = None,
    max_sweeps: int | None = None,
    store: bool = False,
    progress: Callable[[str], None] | None = None,
    **reading: Unpack[ReadKeywords],
) -> Snapshot:
    """Build the snapshot of any pairwise Markov random field at `out`, and open it.

    Tables and keywords are as for `build_reviews`.
    """
    check_destination(Path(out).resolve(), store=store)
    reader = Reader(ReadOptions(**reading))
    bp = Base().settled(damping=damping, tolerance=tolerance, max_sweeps=max_sweeps)
    bp_options = BPOptions(**bp)
    if progress:
        progress("Reading the tables")
    network = graph_network(reader, edges, nodes, classes, agreement, observed_prior, potentials)
    given = None if messages is None else read_messages(reader, messages, network)
    reader.check_columns_found(reader.options.columns)
    notes = notes_of(reader.summary, bp)
    return write_snapshot(
        network, out, bp=bp_options, messages=given, notes=notes, store=store, progress=progress
    )
