"""A detector's own messages, from a table or from arrays, into node numbers."""

import re
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from graphexp.engine.model.network import Network
from graphexp.engine.model.priors import Floats
from graphexp.engine.snapshot.messages import GivenMessages
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.numbering import positions
from graphexp.inputs.tables import values
from graphexp.inputs.tables.header import listed
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import MESSAGES, simplified
from graphexp.inputs.tables.table import Table

MessageSource: TypeAlias = TableSource | tuple[ArrayLike, ArrayLike, ArrayLike] | GivenMessages
"""A table, or arrays of the senders' ids, the receivers' ids and the values (messages, classes)."""

Numbers = NDArray[np.int32]
_ENDS = ("sender", "receiver")
_PREFIX = re.compile(r"^(message|msg|m)[_ :.]", re.IGNORECASE)


def read_messages(reader: Reader, source: MessageSource, network: Network) -> GivenMessages:
    if isinstance(source, GivenMessages):
        return source
    if isinstance(source, tuple):
        source = _as_columns(source, network)
    table = reader.read(source, MESSAGES)
    numbers = [_candidates(table, role, network) for role in _ENDS]
    if len(network.kinds) == 1:
        senders, receivers = (by_kind[0] for by_kind in numbers)
    else:
        senders, receivers = _along_review_edges(table, *numbers, network=network)
    reader.summary.counts["given messages"] = len(table)
    return GivenMessages(senders, receivers, _values(reader, table, network.classes))


def _as_columns(arrays: tuple[Any, ...], network: Network) -> dict[str, Any]:
    size = len(network.classes)
    try:
        senders, receivers, numbers = arrays
        numbers = np.asarray(numbers, dtype=np.float64).reshape(len(senders), -1)
        if len(senders) != len(receivers) or numbers.shape[1] not in (
            size,
            1 if size == 2 else size,
        ):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "Give messages as three arrays of one length: the senders' ids, the receivers' ids, "
            f"and {size} values each, for the classes {listed(network.classes)}."
        ) from None
    names = [f"message_{name}" for name in network.classes[-numbers.shape[1] :]]
    return {"sender": senders, "receiver": receivers, **dict(zip(names, numbers.T, strict=True))}


def _candidates(table: Table, role: str, network: Network) -> list[Numbers]:
    """Per kind, the node of that kind that each row may mean, or -1."""
    ids, kinds = values.ids(table[role]), None
    if len(network.kinds) > 1 and f"{role}_kind" in table:
        column = table[f"{role}_kind"]
        kinds = values.text(column).str.to_lowercase()
        problem = f"is no kind of node; write {', '.join(network.kinds)}."
        column.refuse(~kinds.is_in(list(network.kinds)), problem)
    by_kind = []
    for (kind, count), end in zip(
        network.kinds.items(), accumulate(network.kinds.values()), strict=True
    ):
        found = positions(ids, network.ids.slice(end - count, count))
        fits = (
            found >= 0
            if kinds is None
            else (found >= 0) & (kinds == kind).fill_null(True).to_numpy()
        )
        by_kind.append(np.where(fits, found + (end - count), -1).astype(np.int32))
    unknown = pl.Series(np.max(by_kind, axis=0) < 0)
    table[role].refuse(unknown, "is no node of the network. Correct the id, or remove the row.")
    return by_kind


def _along_review_edges(
    table: Table, senders: list[Numbers], receivers: list[Numbers], *, network: Network
) -> tuple[Numbers, Numbers]:
    """Kinds may share ids, but seldom so that a row fits two edges."""
    ends = network.targets.reshape(2, -1)
    chosen, fits = np.zeros((2, len(table)), np.int32), np.zeros(len(table), np.int8)
    for kind in (1, 2):
        for review, account, pair in (
            (senders[0], receivers[kind], (senders[0], receivers[kind])),
            (receivers[0], senders[kind], (senders[kind], receivers[0])),
        ):
            linked = (review >= 0) & (ends[kind - 1][review] == account)
            np.copyto(chosen, np.array(pair), where=linked)
            fits += linked
    sender = table["sender"]
    sender.refuse(pl.Series(fits == 0), "has no edge to this row's receiver. Correct either.")
    problem = "may be a review, a reviewer or a product. Add sender_kind and receiver_kind columns."
    sender.refuse(pl.Series(fits > 1), problem)
    return chosen[0], chosen[1]


def _values(reader: Reader, table: Table, classes: tuple[str, ...]) -> Floats:
    named = {_PREFIX.sub("", name): name for name in table.others}
    loosely = {simplified(key): name for key, name in named.items()}
    distinct = len(set(map(simplified, classes))) == len(classes)
    names = [named.get(it) or (loosely.get(simplified(it)) if distinct else None) for it in classes]
    # Of two classes, one probability implies the other.
    implied = len(classes) == 2 and names.count(None) == 1
    if None in names and not implied:
        raise InputError(
            f"{table.origin.name} needs a column per class, such as "
            f"{quoted('message_' + classes[names.index(None)])}; its other columns are "
            f"{listed(list(table.others)) or 'none'}."
        )
    reader.ignore_others(table, used=filter(None, names))
    columns = {}
    for name in filter(None, names):
        column = table.others[name]
        parsed = (
            values.probabilities(column) if implied else values.numbers(column, is_probability=True)
        )
        problem = "is no message value. Give a finite number of 0 or more, not a logarithm."
        column.refuse(~(parsed.is_finite() & (parsed >= 0)).fill_null(False), problem)
        columns[name] = parsed.to_numpy()
    present = next(iter(columns.values()))
    return np.column_stack([1 - present if name is None else columns[name] for name in names])
