"""The edge table of any graph: its edge types, and the rules that leave each pair one edge."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats, Numbers
from graphexp.engine.inference.network import MAX_EDGE_TYPES
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.numbering import ROW, pack_pairs, positions, with_row_numbers
from graphexp.inputs.building.graphs.node_rows import find_lookalikes
from graphexp.inputs.tables import spilling, values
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
        return names, scratch.zeros(len(table), np.int32)
    cells = values.missing_as_null(values.as_text(table["type"]), real=with_potentials)
    text = f"edges: rows without a type, given the type {DEFAULT_EDGE_TYPE!r}: {{}}."
    table.origin.summary.count_rule("untyped_edges", cells.null_count(), text)
    cells = spilling.by_slices(lambda some: some.fill_null(DEFAULT_EDGE_TYPE), cells)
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
    is_directed = np.array([not np.array_equal(matrix, matrix.T) for matrix in potentials.values()])
    counts: Counter[str] = Counter()

    def pairs_of(rows: pl.DataFrame) -> pl.DataFrame:
        ends = pl.col("sources", "targets")
        return rows.with_columns(smaller=pl.min_horizontal(ends), larger=pl.max_horizontal(ends))

    frame = with_row_numbers(
        {name: spilling.as_column(each) for name, each in edges._asdict().items()}
    )
    parts = partitions.by_key(spilling.by_slices(pairs_of, frame), "smaller", "larger")
    kept = spilling.stack(
        _without_repeats(part, ids, is_directed, origin, counts) for part in parts
    )
    _note_rules(counts, origin)
    return Edges(*(spilling.as_array(column, np.int32) for column in kept))


def _without_repeats(
    part: pl.DataFrame, ids: pl.Series, is_directed: Flags, origin: Origin, counts: Counter[str]
) -> pl.DataFrame:
    """Apply the rules to a part that has all the rows of its pairs, and add to `counts`."""
    sources, targets, types = (part[name].to_numpy() for name in Edges._fields)
    rows = np.flatnonzero(sources != targets)
    counts["self_loops"] += len(sources) - len(rows)
    smaller, larger = part["smaller"].to_numpy(), part["larger"].to_numpy()
    pairs = pack_pairs(smaller, larger)
    rows = rows[np.argsort(pairs[rows], kind="stable")]
    directed = is_directed[types]

    # The rows are now sorted by pair, so each is compared with the one before it.
    earlier, later = rows[:-1], rows[1:]
    same_pair = pairs[earlier] == pairs[later]
    other_direction = sources[earlier] != sources[later]
    other_type = types[earlier] != types[later]
    conflicts = same_pair & (other_type | (other_direction & directed[later]))
    if conflicts.any() and origin.options.repeats is None:
        first = int(np.argmax(conflicts))
        raise _conflict_error(part[[earlier[first], later[first]]], ids, origin)
    repeats = same_pair & ~conflicts
    # A pair counts as reversed only once, so that no count depends on the order of the rows.
    reversals = len(np.unique(pairs[later[repeats & other_direction]]))
    counts["repeated_edges"] += int(repeats.sum()) - reversals
    counts["reversed_edges"] += reversals
    counts["conflicting_edges"] += int(conflicts.sum())

    earlier_places = np.flatnonzero(same_pair)
    dropped = earlier_places if origin.options.repeats == "last" else earlier_places + 1
    rows = np.delete(rows, dropped)
    kept = Edges(
        sources=np.where(directed, sources, smaller)[rows],
        targets=np.where(directed, targets, larger)[rows],
        types=types[rows],
    )
    return pl.DataFrame(kept._asdict())


def _conflict_error(two_rows: pl.DataFrame, ids: pl.Series, origin: Origin) -> InputError:
    first_row, second_row = two_rows[ROW]
    smaller, larger = two_rows["smaller"][0], two_rows["larger"][0]
    if two_rows["types"].n_unique() > 1:
        how = "with two types"
    else:
        how = "both ways, under an asymmetric potential"
    return InputError(
        f"{origin.name}, {origin.place_within(first_row)} and {origin.place_within(second_row)}: "
        f"{quoted(ids[smaller])} and {quoted(ids[larger])} are linked {how}, but two nodes can "
        "have only one edge between them. Remove one, or keep one with --repeats first or "
        "--repeats last."
    )


def _note_rules(counts: Counter[str], origin: Origin) -> None:
    kept = origin.options.repeats
    for rule, rows in (
        ("self_loops", "edges from a node to itself, left out"),
        ("repeated_edges", "repeats of an edge, kept once"),
        ("reversed_edges", "edges given in both directions, kept once"),
        ("conflicting_edges", f"rows that contradict another for the same two nodes, {kept} kept"),
    ):
        origin.summary.count_rule(rule, counts[rule], f"edges: {rows}: {{}}.")
