"""Turns edge and node tables into any pairwise Markov random field."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from graphexp.common.options import check_probability
from graphexp.engine.detector.detector import Detector
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Numbers
from graphexp.engine.inference.network import NO_CLASS, Network, count_known
from graphexp.engine.snapshot.layout import NODE_TABLE
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.numbering import NOT_FOUND, look_up, number_ids
from graphexp.inputs.building.graphs.edge_rows import Edges, one_edge_per_pair, read_edge_types
from graphexp.inputs.building.graphs.node_rows import (
    NodeRows,
    check_classes,
    empty_node_rows,
    node_rows,
)
from graphexp.inputs.building.scoring.potentials import (
    PotentialSource,
    load_potentials,
    potentials_for_graph,
)
from graphexp.inputs.tables import graphs, spilling, values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import EDGES, NODES
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Table
from graphexp.inputs.tables.text import cleaned

DEFAULT_OBSERVED_PRIOR = 0.9
_DEFAULT_CLASSES = ("0", "1")  # These serve where there is no node table to name any.


def graph_network(
    reader: Reader,
    edges: TableSource,
    nodes: TableSource | None,
    classes: Sequence[str] | None,
    agreement: float | None,
    observed_prior: float | None,
    potentials: PotentialSource | None,
) -> Network:
    """Read the tables of any graph. The arguments after `reader` are those of `build_graph`."""
    summary = reader.summary
    given_potentials = load_potentials(potentials)
    for flag, share in (("--agreement", agreement), ("--observed-prior", observed_prior)):
        if share is not None:
            check_probability(flag, share)
    if classes is None:
        classes = given_potentials.classes
    else:
        classes = [cleaned(str(name)) for name in classes]
    if classes is not None:
        check_classes(classes)
    edge_table = reader.read(edges, EDGES)
    reader.note_unused_columns(edge_table)
    end_ids = [values.ids(edge_table[role]).alias("id") for role in ("source", "target")]
    if nodes is None:
        nodes = graphs.node_table_of(edges)
    listed_nodes = _read_nodes(reader, nodes, edge_table, classes, observed_prior)

    _check_numbering(edge_table, listed_nodes.ids)

    ids, numbers = number_ids(spilling.stack([*end_ids, listed_nodes.ids.alias("id")]))
    sources, targets, listed_numbers = np.split(numbers, [len(edge_table), 2 * len(edge_table)])
    row_of_node = scratch.full(len(ids), NOT_FOUND, np.int32)
    for rows in scratch.blocks(len(listed_numbers)):
        row_of_node[listed_numbers[rows]] = np.arange(rows.start, rows.stop)
    if nodes is not None:
        unlisted = scratch.by_blocks(lambda rows: rows == NOT_FOUND, row_of_node)
        _check_unlisted_nodes(edge_table, ids, unlisted, sources, targets)

    type_names, types = read_edge_types(edge_table, list(given_potentials.by_type))
    matrices = potentials_for_graph(given_potentials, agreement, type_names, listed_nodes.classes)
    unused_types = [name for name in given_potentials.by_type if name not in type_names]
    if unused_types:
        summary.note(
            f"Potentials for types that no edge has, not used: {quoted_names(unused_types)}."
        )
    kept = one_edge_per_pair(Edges(sources, targets, types), ids, matrices, edge_table.origin)

    observed = look_up(listed_nodes.observed, row_of_node, NO_CLASS)
    network = Network(
        classes=listed_nodes.classes,
        kinds={"node": len(ids)},
        ids=ids,
        priors=look_up(listed_nodes.priors, row_of_node, 1 / len(listed_nodes.classes)),
        sources=kept.sources,
        targets=kept.targets,
        edge_types=scratch.full(len(kept.types), kept.types, np.uint8),
        detector=Detector(potentials=matrices),
        labels=scratch.full(
            len(ids), look_up(listed_nodes.labels, row_of_node, NO_CLASS), np.int16
        ),
        observed=scratch.by_blocks(lambda some: some != NO_CLASS, observed),
        tables=_node_table(listed_nodes.audit_columns, row_of_node),
    )
    _summarise(network, listed_nodes, summary)
    return network


def _read_nodes(
    reader: Reader,
    nodes: TableSource | None,
    edge_table: Table,
    classes: Sequence[str] | None,
    observed_prior: float | None,
) -> NodeRows:
    if nodes is not None:
        if observed_prior is None:
            observed_prior = DEFAULT_OBSERVED_PRIOR
        return node_rows(reader.read(nodes, NODES), classes, observed_prior)
    if not len(edge_table):
        raise InputError(
            f"{edge_table.origin.name} has no edges below its header; export it again."
        )
    return empty_node_rows(classes or _DEFAULT_CLASSES)


def _check_numbering(edge_table: Table, listed_ids: pl.Series) -> None:
    """SciPy numbers a matrix's rows from 0, but saves them from 1."""
    if edge_table.origin.parts[0].format == graphs.MATRIX_MARKET and (listed_ids == "0").any():
        raise InputError(
            f"{edge_table.origin.name} is a Matrix Market file, whose nodes are numbered from 1, "
            "but the node table has a node 0. Add 1 to each id in the node table."
        )


def _node_table(columns: pl.DataFrame, row_of_node: Numbers) -> dict[str, pl.DataFrame]:
    """Return the table that a snapshot keeps for audits, if any. An unlisted node gets nulls."""
    if not columns.width:
        return {}
    then_nulls = spilling.stack([columns, columns.clear(1)])  # NOT_FOUND picks the last row.
    return {NODE_TABLE: spilling.take(then_nulls, row_of_node)}


def _summarise(network: Network, listed_nodes: NodeRows, summary: Summary) -> None:
    summary.counts = {
        "nodes": len(network.ids),
        "edges": len(network.sources),
        "classes": len(network.classes),
        "observed nodes": count_known(listed_nodes.observed),
        "labelled nodes": count_known(listed_nodes.labels),
    }
    if not scratch.count_where(lambda priors: priors != priors[:, :1], network.priors):
        summary.warnings.append(
            "No node is observed or has a prior, so there is no evidence to explain. Give --nodes "
            "with an observed column or prior_<class> columns."
        )


def _check_unlisted_nodes(
    edge_table: Table, ids: pl.Series, unlisted: Flags, sources: Numbers, targets: Numbers
) -> None:
    """Count the nodes that the node table lacks, and refuse them if misspelling is the cause."""
    listed_ends = sum(
        scratch.count_where(lambda some: ~unlisted[some], ends) for ends in (sources, targets)
    )
    if len(edge_table) and not listed_ends:
        raise InputError(
            f"{edge_table.origin.name}: none of its ids is in the node table. It has ids such as "
            f"{quoted(ids[int(sources[0])])}, and the node table has ids such as "
            f"{quoted(ids[int(np.argmin(unlisted))])}. Check that both spell their ids alike."
        )
    is_unlisted = spilling.as_column(unlisted)
    unlisted_ids = spilling.keep(ids, is_unlisted)
    respelled = _respelled_numbers(unlisted_ids, listed_ids=spilling.keep(ids, ~is_unlisted))
    if len(respelled):
        for role in ("source", "target"):
            edge_table[role].refuse_where(
                values.as_text(edge_table[role]).is_in(respelled.implode()),
                "is spelled differently in the node table. Use one spelling in both tables, or "
                "give this id its own row in the node table.",
            )
    examples = quoted_names(unlisted_ids.head(3).to_list())
    text = f"Nodes that only the edges name, with a uniform prior: {{}}, such as {examples}."
    edge_table.origin.summary.count_rule("unlisted_nodes", unlisted.sum(), text)


def _respelled_numbers(unlisted_ids: pl.Series, *, listed_ids: pl.Series) -> pl.Series:
    """Return the unlisted ids that are a listed number in another spelling.

    A spreadsheet may write the id 1 as 1.0, as 1E+00 or in full-width digits. It does not write
    01, so that is another node.
    """

    def plain_spellings(ids: pl.Series) -> pl.Series:
        numbers = ids.str.normalize("NFKC").cast(pl.Float64, strict=False)
        return numbers.cast(pl.String).str.strip_suffix(".0").fill_null("")

    candidates = spilling.keep(unlisted_ids, unlisted_ids.str.contains(r"\.|[eE]\+|[^\x00-\x7f]"))
    spellings = spilling.by_slices(plain_spellings, candidates)
    return spilling.keep(candidates, partitions.are_among(spellings, listed_ids))
