"""Reads a detector's own messages, from a table or from arrays, and finds the nodes they name."""

import re
from itertools import permutations, product
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from graphexp.engine.detector.detector import Detector
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Numbers
from graphexp.engine.inference.network import Network
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.messages import GivenMessages
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.numbering import NOT_FOUND, positions
from graphexp.inputs.tables import spilling, values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import MESSAGES, simplified
from graphexp.inputs.tables.table import Column, Table

MessageSource: TypeAlias = TableSource | tuple[ArrayLike, ArrayLike, ArrayLike] | GivenMessages
"""A table, or arrays of the senders' ids, the receivers' ids and the values (messages, classes)."""

_Candidates = dict[str, Numbers]
"""For each kind, the node of that kind that each row may mean, or `NOT_FOUND`."""

_HEADING_PREFIX = re.compile(r"^(message|msg|m)[_ :.]", re.IGNORECASE)


def read_messages(reader: Reader, source: MessageSource, network: Network) -> GivenMessages:
    """Read messages, and turn the ids of their senders and receivers into the network's nodes."""
    if isinstance(source, GivenMessages):
        return source
    if isinstance(source, tuple):
        source = _as_columns(source, network.classes)
    table = reader.read(source, MESSAGES)
    possible_senders = _candidates(table, "sender", network)
    possible_receivers = _candidates(table, "receiver", network)
    if network.shape.links:
        senders, receivers = _choose_by_links(table, network, possible_senders, possible_receivers)
    else:
        kind = network.shape.scored_kind
        senders, receivers = possible_senders[kind], possible_receivers[kind]
    reader.summary.counts["given messages"] = len(table)
    return GivenMessages(senders, receivers, _read_values(reader, table, network.classes))


def check_can_take_messages(detector: Detector, *, has_decisions: bool) -> None:
    if detector.is_tuned:
        raise InputError(
            "The detector's thresholds fit its own messages only. Leave out --messages, or give "
            "--no-detector."
        )
    if detector.is_centred or has_decisions or detector.further_links:
        raise InputError(
            "Links, centring and decisions change the priors and potentials, so your own messages "
            "would not fit them. Leave out --messages, or build without those."
        )


def refuse_to_replace_given_messages(base: Snapshot) -> None:
    # BP always sweeps at least once, so no sweeps means that the messages were given.
    if base.info().sweeps == 0:
        raise InputError(
            "The base holds a detector's own messages, which a BP run would replace. "
            "Give --messages for the whole network, or build without --base."
        )


def _as_columns(arrays: tuple[Any, ...], classes: tuple[str, ...]) -> dict[str, Any]:
    """Turn the three arrays into a table's columns, so that both forms are read in one way."""
    wrong_form = InputError(
        "Give messages as three arrays of one length: the senders' ids, the receivers' ids, "
        f"and {len(classes)} values each, for the classes {quoted_names(classes)}."
    )
    try:
        senders, receivers, given_values = arrays
        matrix = np.asarray(given_values, dtype=np.float64).reshape(len(senders), -1)
        equally_long = len(senders) == len(receivers)
    except (TypeError, ValueError):
        raise wrong_form from None
    # Of two classes, a single value is the probability of the second.
    only_second_class = len(classes) == 2 and matrix.shape[1] == 1
    given_classes = classes[1:] if only_second_class else classes
    if not equally_long or matrix.shape[1] != len(given_classes):
        raise wrong_form
    columns = {"sender": senders, "receiver": receivers}
    for name, column in zip(given_classes, matrix.T, strict=True):
        columns[f"message_{name}"] = column
    return columns


def _candidates(table: Table, role: str, network: Network) -> _Candidates:
    """Look up the ids of the senders, or of the receivers, among each kind of node."""
    ids = values.ids(table[role])
    stated_kinds = _stated_kinds(table, role, network)
    candidates, is_known = {}, scratch.zeros(len(ids), np.bool_)
    for kind in network.kinds:
        found = candidates[kind] = positions(ids, network.ids_of_kind(kind))
        for rows in scratch.blocks(len(ids)):
            fits = found[rows] != NOT_FOUND
            if stated_kinds is not None:
                fits &= (stated_kinds[rows] == kind).fill_null(True).to_numpy()
            found[rows] = np.where(fits, found[rows] + network.nodes_of(kind).start, NOT_FOUND)
            is_known[rows] |= fits
    problem = "is not a node of the network. Correct the id, or remove the row."
    table[role].refuse_where(~spilling.as_column(is_known), problem)
    return candidates


def _stated_kinds(table: Table, role: str, network: Network) -> pl.Series | None:
    """Read the column `sender_kind` or `receiver_kind`, if there is one and it can matter."""
    if len(network.kinds) == 1 or f"{role}_kind" not in table:
        return None
    column = table[f"{role}_kind"]
    kinds = spilling.by_slices(lambda some: some.str.to_lowercase(), values.as_text(column))
    problem = f"is not a kind of node; write one of {', '.join(network.kinds)}."
    column.refuse_where(~kinds.is_in(list(network.kinds)), problem)
    return kinds


def _choose_by_links(
    table: Table, network: Network, senders: _Candidates, receivers: _Candidates
) -> tuple[Numbers, Numbers]:
    """Choose each row's sender and receiver: the two candidates that have a link between them.

    Nodes of different kinds may share an id, but seldom so that a row fits two links.
    """
    scored_kind = network.shape.scored_kind
    chosen_senders, chosen_receivers = scratch.zeros((2, len(table)), np.int32)
    fitting_links = scratch.zeros(len(table), np.int8)
    for edge_type, link in enumerate(network.shape.links):
        linked_node_of = network.linked_nodes(edge_type)
        # A message passes over a link from the scored node, or to it.
        directions = permutations([scored_kind, link])
        for (sender_kind, receiver_kind), rows in product(directions, scratch.blocks(len(table))):
            sender, receiver = senders[sender_kind][rows], receivers[receiver_kind][rows]
            node_of_kind = {sender_kind: sender, receiver_kind: receiver}
            scored, linked = node_of_kind[scored_kind], node_of_kind[link]
            fits = (
                (scored != NOT_FOUND) & (linked != NOT_FOUND) & (linked_node_of[scored] == linked)
            )
            np.copyto(chosen_senders[rows], sender, where=fits)
            np.copyto(chosen_receivers[rows], receiver, where=fits)
            fitting_links[rows] += fits
    link_counts = spilling.as_column(fitting_links)
    table["sender"].refuse_where(
        link_counts == 0,
        "has no edge to this row's receiver. Correct the sender or the receiver.",
    )
    table["sender"].refuse_where(
        link_counts > 1,
        "and this row's receiver fit more than one edge, because nodes of different kinds share "
        "an id. Add sender_kind and receiver_kind columns.",
    )
    return chosen_senders, chosen_receivers


def _read_values(reader: Reader, table: Table, classes: tuple[str, ...]) -> Floats:
    """Return the messages' values, as (rows, classes)."""
    headings = _class_headings(table, classes)
    # Of two classes, one probability implies the other.
    one_is_implied = len(classes) == 2 and headings.count(None) == 1
    if None in headings and not one_is_implied:
        raise InputError(
            f"{table.origin.name} needs a column per class, such as "
            f"{quoted('message_' + classes[headings.index(None)])}; its other columns are "
            f"{quoted_names(list(table.others)) or 'none'}."
        )
    present = [heading for heading in headings if heading is not None]
    reader.note_unused_columns(table, used=present)
    columns = [_parse_values(table.others[heading], one_is_implied) for heading in present]
    if one_is_implied:
        columns.insert(headings.index(None), scratch.by_blocks(lambda some: 1 - some, columns[0]))
    return scratch.by_blocks(lambda *some: np.column_stack(some), *columns)


def _class_headings(table: Table, classes: tuple[str, ...]) -> list[str | None]:
    """Find the heading of each class's column, or None."""
    by_exact_name = {_HEADING_PREFIX.sub("", heading): heading for heading in table.others}
    # Case and spacing may be ignored, unless they are all that tells two classes apart.
    by_loose_name = {}
    if len(set(map(simplified, classes))) == len(classes):
        by_loose_name = {simplified(name): heading for name, heading in by_exact_name.items()}
    return [by_exact_name.get(name) or by_loose_name.get(simplified(name)) for name in classes]


def _parse_values(column: Column, must_be_probabilities: bool) -> Floats:
    if must_be_probabilities:
        parsed = values.probabilities(column)
    else:
        parsed = values.numbers(column, is_probability=True)
    usable = (parsed.is_finite() & (parsed >= 0)).fill_null(False)
    problem = "is not a message value. Give a finite number of 0 or more, not a logarithm."
    column.refuse_where(~usable, problem)
    return spilling.as_array(parsed)
