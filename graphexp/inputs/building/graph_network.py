"""Edge and node tables into any pairwise Markov random field."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.options import check_probability
from graphexp.engine.model.network import MAX_EDGE_TYPES, Network
from graphexp.engine.model.priors import Floats
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.node_rows import NodeRows, check_classes, lookalikes, node_rows
from graphexp.inputs.building.numbering import number_ids, positions
from graphexp.inputs.building.potentials import (
    PotentialSource,
    load_potentials,
    potentials_for_graph,
)
from graphexp.inputs.tables import values
from graphexp.inputs.tables.header import listed
from graphexp.inputs.tables.options import ReadKeywords, ReadOptions
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import EDGES, NODES
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Table
from graphexp.inputs.tables.text import cleaned

DEFAULT_OBSERVED_PRIOR = 0.9
DEFAULT_EDGE_TYPE = "edge"

Numbers = NDArray[np.int32]


def read_graph_network(
    edges: TableSource,
    *,
    nodes: TableSource | None = None,
    classes: Sequence[str] | None = None,
    agreement: float | None = None,
    observed_prior: float | None = None,
    potentials: PotentialSource | None = None,
    **reading: Unpack[ReadKeywords],
) -> tuple[Network, Summary]:
    """What `build_graph` would run BP on, and the summary of how it was read."""
    reader = Reader(ReadOptions(**reading))
    network = graph_network(reader, edges, nodes, classes, agreement, observed_prior, potentials)
    reader.check_columns_found(reader.options.columns)
    return network, reader.summary


def graph_network(
    reader: Reader,
    edges: TableSource,
    nodes: TableSource | None,
    classes: Sequence[str] | None,
    agreement: float | None,
    observed_prior: float | None,
    potentials: PotentialSource | None,
) -> Network:
    summary, given = reader.summary, load_potentials(potentials)
    for flag, share in (("--agreement", agreement), ("--observed-prior", observed_prior)):
        if share is not None:
            check_probability(flag, share)
    classes = given.classes if classes is None else [cleaned(str(name)) for name in classes]
    if classes is not None:
        check_classes(classes)
    table = reader.read(edges, EDGES)
    reader.ignore_others(table)
    ends = [values.ids(table[role]).alias("id") for role in ("source", "target")]
    if nodes is not None:
        strength = DEFAULT_OBSERVED_PRIOR if observed_prior is None else observed_prior
        rows = node_rows(reader, reader.read(nodes, NODES), classes, strength)
    elif len(table):
        known, nothing = tuple(sorted(classes or "01")), np.zeros(0, np.int32)
        rows = NodeRows(known, ends[0].clear(), np.zeros((0, len(known))), nothing, nothing)
    else:
        raise InputError(f"{table.origin.name} has no edges below its header; export it again.")

    ids, numbers = number_ids(pl.concat([*ends, rows.ids.alias("id")]))
    sources, targets, in_table = np.split(numbers, [len(table), 2 * len(table)])
    row_of = np.full(len(ids), -1, np.int32)
    row_of[in_table] = np.arange(len(in_table))
    if nodes is not None:
        _check_unlisted(table, ids, row_of, sources, targets)
    names, types = _edge_types(table, list(given.by_type))
    matrices = potentials_for_graph(given, agreement, names, rows.classes)
    if unused := [name for name in given.by_type if name not in names]:
        summary.note(f"Potentials for types that no edge has, not used: {listed(unused)}.")
    sources, targets, types = _simple_edges(table, ids, sources, targets, types, matrices)

    size = len(rows.classes)
    priors = np.vstack([rows.priors, np.full(size, 1 / size)])[row_of]
    observed, labels = (np.append(it, -1)[row_of] for it in (rows.observed, rows.labels))
    summary.counts = {
        "nodes": len(ids),
        "edges": len(sources),
        "classes": size,
        "observed nodes": int((observed >= 0).sum()),
        "labelled nodes": int((labels >= 0).sum()),
    }
    if (priors == priors[:, :1]).all():
        summary.warnings.append(
            "No node is observed or has a prior, so there is no evidence to explain. Give --nodes "
            "with an observed column or prior_<class> columns."
        )
    return Network(
        classes=rows.classes,
        kinds={"node": len(ids)},
        ids=ids,
        priors=priors,
        sources=sources,
        targets=targets,
        edge_types=types.astype(np.uint8),
        potentials=matrices,
        labels=labels.astype(np.int16),
        observed=observed >= 0,
    )


def _check_unlisted(
    table: Table, ids: pl.Series, row_of: Numbers, sources: Numbers, targets: Numbers
) -> None:
    unlisted = row_of < 0
    if len(table) and unlisted[sources].all() and unlisted[targets].all():
        raise InputError(
            f"{table.origin.name}: none of its ids is in the node table. It has ids such as "
            f"{quoted(ids[int(sources[0])])}, and the node table such as "
            f"{quoted(ids[int(np.argmin(unlisted))])}. Check that both spell their ids alike."
        )
    strangers = ids.filter(unlisted)
    # A spreadsheet may have respelled the id 1 as 1.0 or 1E+00. The id 01 is another node.
    respelled = strangers.filter(strangers.str.contains(r"\.|[eE]\+|[^\x00-\x7f]"))
    whole = respelled.str.normalize("NFKC").cast(pl.Float64, strict=False).cast(pl.String)
    twins = respelled.filter(whole.str.strip_suffix(".0").is_in(ids.filter(~unlisted).implode()))
    for role in ("source", "target") if len(twins) else ():
        table[role].refuse(
            values.text(table[role]).is_in(twins.implode()),
            "is spelled otherwise in the node table. Spell it alike, or give it a row there.",
        )
    examples = listed(strangers.head(3).to_list())
    text = f"Nodes that only the edges name, with a uniform prior: {{}}, such as {examples}."
    table.origin.summary.rule("unlisted_nodes", unlisted.sum(), text)


def _edge_types(table: Table, with_potentials: list[str]) -> tuple[list[str], Numbers]:
    if "type" not in table or not len(table):
        names = with_potentials if len(with_potentials) == 1 else [DEFAULT_EDGE_TYPE]
        return names, np.zeros(len(table), np.int32)
    cells = values.present(values.text(table["type"]))
    text = f"edges: rows without a type, given the type {DEFAULT_EDGE_TYPE!r}: {{}}."
    table.origin.summary.rule("untyped_edges", cells.null_count(), text)
    cells = cells.fill_null(DEFAULT_EDGE_TYPE)
    distinct = cells.unique().sort()
    if len(distinct) > MAX_EDGE_TYPES:
        raise InputError(
            f"{table.origin.name}, column {table['type'].heading}: {len(distinct):,} edge types "
            f"are past the limit of {MAX_EDGE_TYPES}. Merge some, or ignore it with --column type=."
        )
    if (alike := lookalikes(distinct)) and not set(alike) <= set(with_potentials):
        raise InputError(
            f"{table.origin.name} has the edge types {listed(alike)}, which look like one. "
            "Spell them alike, or give each its own potential with --potentials."
        )
    return distinct.to_list(), positions(cells, distinct)


def _simple_edges(
    table: Table,
    ids: pl.Series,
    sources: Numbers,
    targets: Numbers,
    types: Numbers,
    potentials: dict[str, Floats],
) -> tuple[Numbers, Numbers, Numbers]:
    """Each pair of nodes once. An edge keeps its direction only where its potential has one."""
    origin = table.origin
    rows: NDArray[Any] = np.flatnonzero(sources != targets)
    text = "edges: links from a node to itself, left out: {}."
    origin.summary.rule("self_loops", len(sources) - len(rows), text)
    low, high = np.minimum(sources, targets), np.maximum(sources, targets)
    pairs = low.astype(np.int64) << 32 | high
    rows = rows[np.argsort(pairs[rows], kind="stable")]
    directed = np.array([not np.array_equal(it, it.T) for it in potentials.values()])[types]

    before, after = rows[:-1], rows[1:]
    again = pairs[before] == pairs[after]
    turned, retyped = sources[before] != sources[after], types[before] != types[after]
    clashes = again & (retyped | (turned & directed[after]))
    if clashes.any() and origin.options.repeats is None:
        at = int(np.argmax(clashes))
        how = "with two types" if retyped[at] else "both ways, under an asymmetric potential"
        raise InputError(
            f"{origin.name}, {origin.unit}s {origin.lines[int(before[at])]} and "
            f"{origin.lines[int(after[at])]}: {quoted(ids[int(low[after[at]])])} and "
            f"{quoted(ids[int(high[after[at]])])} are linked {how}, but a pair takes one "
            "potential. Remove one, or keep one with --repeats first or --repeats last."
        )
    # Counted by pair, so that the counts do not depend on the order of the rows.
    reversals = len(np.unique(pairs[after[again & turned & ~clashes]]))
    for rule, count, text in (
        ("repeated_edges", (again & ~clashes).sum() - reversals, "repeats of an edge, kept once"),
        ("reversed_edges", reversals, "edges given in both directions, kept once"),
        (
            "conflicting_edges",
            clashes.sum(),
            f"rival edges of a pair, {origin.options.repeats} kept",
        ),
    ):
        origin.summary.rule(rule, count, f"edges: {text}: {{}}.")
    rows = np.delete(rows, np.flatnonzero(again) + (origin.options.repeats != "last"))
    return (
        np.where(directed, sources, low)[rows],
        np.where(directed, targets, high)[rows],
        types[rows],
    )
