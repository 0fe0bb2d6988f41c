"""The edge table of any graph: its edge types, and the rules that leave each pair one edge."""

from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.model.arrays import Flags, Floats, Ints
from graphexp.engine.model.network import MAX_EDGE_TYPES
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.node_rows import find_lookalikes
from graphexp.inputs.building.numbering import Numbers, pack_pairs, positions
from graphexp.inputs.tables import values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.table import Origin, Table

DEFAULT_EDGE_TYPE = "edge"


class Edges(NamedTuple):
    """One entry per edge, as node numbers and edge type numbers."""

    sources: Numbers
    targets: Numbers
    types: Numbers


def read_edge_types(table: Table, with_potentials: list[str]) -> tuple[list[str], Numbers]:
    """Return the names of the edge types, sorted, and each row's position among them.

    `with_potentials` names the edge types that the user gave a potential of their own.
    """
    if "type" not in table or not len(table):
        names = with_potentials if len(with_potentials) == 1 else [DEFAULT_EDGE_TYPE]
        return names, np.zeros(len(table), np.int32)
    cells = values.missing_as_null(values.as_text(table["type"]), real=with_potentials)
    text = f"edges: rows without a type, given the type {DEFAULT_EDGE_TYPE!r}: {{}}."
    table.origin.summary.count_rule("untyped_edges", cells.null_count(), text)
    cells = cells.fill_null(DEFAULT_EDGE_TYPE)
    distinct = cells.unique().sort()
    if len(distinct) > MAX_EDGE_TYPES:
        raise InputError(
            f"{table.origin.name}, column {table['type'].heading}: {len(distinct):,} edge types "
            f"are past the limit of {MAX_EDGE_TYPES}. Merge some, or ignore the column with "
            "--column type=."
        )
    lookalikes = find_lookalikes(distinct)
    if lookalikes and not set(lookalikes) <= set(with_potentials):
        raise InputError(
            f"{table.origin.name} has the edge types {quoted_names(lookalikes)}, which look like "
            "two spellings of one type. Spell them alike, or give each its own potential with "
            "--potentials."
        )
    return distinct.to_list(), positions(cells, distinct)


def one_edge_per_pair(
    edges: Edges, ids: pl.Series, potentials: dict[str, Floats], origin: Origin
) -> Edges:
    """Leave out loops and repeats, and count them in the summary. `edges` has the table's rows.

    An edge keeps its direction only if its potential is asymmetric. Any other is turned to start
    at its smaller node, so that the result does not depend on how the table wrote it.
    """
    sources, targets, types = edges
    rows = np.flatnonzero(sources != targets)
    text = "edges: edges from a node to itself, left out: {}."
    origin.summary.count_rule("self_loops", len(sources) - len(rows), text)
    smaller, larger = np.minimum(sources, targets), np.maximum(sources, targets)
    pairs = pack_pairs(smaller, larger)
    rows = rows[np.argsort(pairs[rows], kind="stable")]
    asymmetric = [not np.array_equal(matrix, matrix.T) for matrix in potentials.values()]
    directed = np.array(asymmetric)[types]

    # The rows are now sorted by pair, so each is compared with the one before it.
    earlier, later = rows[:-1], rows[1:]
    same_pair = pairs[earlier] == pairs[later]
    other_direction = sources[earlier] != sources[later]
    other_type = types[earlier] != types[later]
    conflicts = same_pair & (other_type | (other_direction & directed[later]))
    if conflicts.any() and origin.options.repeats is None:
        first = int(np.argmax(conflicts))
        raise _conflict_error(edges, ids, origin, int(earlier[first]), int(later[first]))
    repeats = same_pair & ~conflicts
    _count_repeats(origin, repeats, conflicts, pairs[later[repeats & other_direction]])

    earlier_places = np.flatnonzero(same_pair)
    dropped = earlier_places if origin.options.repeats == "last" else earlier_places + 1
    rows = np.delete(rows, dropped)
    return Edges(
        sources=np.where(directed, sources, smaller)[rows],
        targets=np.where(directed, targets, larger)[rows],
        types=types[rows],
    )


def _conflict_error(
    edges: Edges, ids: pl.Series, origin: Origin, first_row: int, second_row: int
) -> InputError:
    smaller, larger = sorted([int(edges.sources[first_row]), int(edges.targets[first_row])])
    if edges.types[first_row] != edges.types[second_row]:
        how = "with two types"
    else:
        how = "both ways, under an asymmetric potential"
    return InputError(
        f"{origin.name}, {origin.place_within(first_row)} and {origin.place_within(second_row)}: "
        f"{quoted(ids[smaller])} and {quoted(ids[larger])} are linked {how}, but two nodes can "
        "have only one edge between them. Remove one, or keep one with --repeats first or "
        "--repeats last."
    )


def _count_repeats(origin: Origin, repeats: Flags, conflicts: Flags, reversed_pairs: Ints) -> None:
    # A pair counts as reversed only once, so that no count depends on the order of the rows.
    reversals = len(np.unique(reversed_pairs))
    summary = origin.summary
    text = "edges: repeats of an edge, kept once: {}."
    summary.count_rule("repeated_edges", repeats.sum() - reversals, text)
    text = "edges: edges given in both directions, kept once: {}."
    summary.count_rule("reversed_edges", reversals, text)
    kept = origin.options.repeats
    text = f"edges: rows that contradict another for the same two nodes, {kept} kept: {{}}."
    summary.count_rule("conflicting_edges", conflicts.sum(), text)
