"""The node table of any graph: its classes, evidence, priors and labels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.model.network import MAX_CLASSES, homophily
from graphexp.engine.model.priors import Floats
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.numbering import ROW, one_per_id, positions, with_rows
from graphexp.inputs.tables import values
from graphexp.inputs.tables.header import listed
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.table import Column, Table

_PRIOR_COLUMN = re.compile(r"prior[_ :.](.+)", re.IGNORECASE)
_MASK = {"true", "false", "yes", "no", "0", "1"}


class NodeRows(NamedTuple):
    """One entry per distinct node of the table; -1 marks a class that is not given."""

    classes: tuple[str, ...]
    ids: pl.Series
    priors: Floats
    observed: NDArray[np.int32]
    labels: NDArray[np.int32]


def node_rows(
    reader: Reader, table: Table, classes: Sequence[str] | None, observed_prior: float
) -> NodeRows:
    origin = table.origin
    if not len(table):
        raise InputError(f"{origin.name} has no nodes below its header; export it again.")
    given = {role: _class_names(table[role]) for role in ("observed", "label") if role in table}
    known = classes or [name for cells in given.values() for name in cells.drop_nulls().unique()]
    named = _prior_columns(table, set(known))
    reader.ignore_others(table, used=named.values())
    classes = tuple(sorted(classes or _found_classes(table, given, list(named))))
    for role, cells in given.items():
        problem = f"is none of the classes {listed(classes)}. Correct it, or change --classes."
        table[role].refuse(~cells.is_in(classes), problem)
    _check_prior_columns(table, named, classes)

    priors = {f"prior_{it}": values.probabilities(table.others[name]) for it, name in named.items()}
    if priors:
        begun = pl.select(pl.any_horizontal(it.is_not_null() for it in priors.values())).to_series()
        for name, cells in zip(named.values(), priors.values(), strict=True):
            problem = "leaves the node's prior incomplete. Fill in all its prior columns, or none."
            table.others[name].refuse(begun & cells.is_null(), problem)
    frame = with_rows({"node_id": values.ids(table["node"]), **given, **priors})
    frame = one_per_id(frame, "node_id", origin)
    observed, labels = (
        positions(frame[role], pl.Series(classes))
        if role in frame
        else np.full(len(frame), -1, np.int32)
        for role in ("observed", "label")
    )
    size = len(classes)
    matrix = np.vstack([homophily(size, observed_prior), np.full(size, 1 / size)])[observed]
    if priors:
        _put_given_priors(matrix, frame, table, classes, observed)
    return NodeRows(classes, frame["node_id"], matrix, observed, labels)


def check_classes(classes: Sequence[str]) -> None:
    if not 2 <= len(classes) <= MAX_CLASSES or len(set(classes)) < len(classes) or "" in classes:
        raise InputError(
            f"The classes are {listed(classes)}; give 2 to {MAX_CLASSES} distinct names."
        )


def lookalikes(names: Iterable[str]) -> list[str]:
    """Two names that differ only in case, width or a final full stop; else none."""
    seen: dict[str, str] = {}
    for name in sorted(names):
        if (other := seen.setdefault(_folded(name), name)) != name:
            return [other, name]
    return []


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".")


def _prior_columns(table: Table, known: set[str]) -> dict[str, str]:
    """Each class's column. As in any heading, the case need not be that of the class."""
    spellings = {_folded(name): name for name in sorted(known)}
    named: dict[str, str] = {}
    for heading in table.others:
        if match := _PRIOR_COLUMN.fullmatch(heading):
            name = match[1] if match[1] in known else spellings.get(_folded(match[1]), match[1])
            if named.setdefault(name, heading) != heading:
                raise InputError(
                    f"{table.origin.name} has two prior columns for {quoted(name)}; remove one."
                )
    return named


def _class_names(column: Column) -> pl.Series:
    # pandas saves a column of whole numbers with gaps as 1.0, and a full one as 1.
    return values.present(values.text(column)).str.replace(r"^(-?\d+)[.,]0+$", "$1")


def _found_classes(table: Table, given: dict[str, pl.Series], with_priors: list[str]) -> set[str]:
    name = table.origin.name
    observed, labels = (
        set(given[role].drop_nulls().unique()) if role in given else set()
        for role in ("observed", "label")
    )
    if labels and observed and not labels & observed and set(map(str.lower, observed)) <= _MASK:
        raise InputError(
            f"{name}: the column {table['observed'].heading} holds {listed(sorted(observed))}, but "
            "must hold each observed node's class and be empty for the rest. If those are classes, "
            "list all the classes with --classes."
        )
    classes = observed | labels | set(with_priors)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f"{name} has {len(classes):,} classes ({listed(sorted(classes), 5)}), and a network "
            f"needs 2 to {MAX_CLASSES}. Name the right column with --column observed=NAME, add "
            "prior_<class> columns, or list the classes with --classes."
        )
    if alike := lookalikes(classes):
        raise InputError(
            f"{name} has the classes {listed(alike)}, which look like one. Spell them alike, or "
            "list all the classes with --classes."
        )
    if unseen := sorted(labels - observed - set(with_priors)):
        table.origin.summary.note(f"nodes: classes that only the labels name: {listed(unseen)}.")
    return classes


def _check_prior_columns(table: Table, named: dict[str, str], classes: Sequence[str]) -> None:
    if strange := [name for it, name in named.items() if it not in classes]:
        raise InputError(
            f"{table.origin.name}: the column {quoted(strange[0])} is for none of the classes "
            f"{listed(classes)}. Rename it, or change --classes."
        )
    # Of two classes, one prior implies the other.
    if named and len(classes) > 2 and (lacking := [it for it in classes if it not in named]):
        raise InputError(
            f"{table.origin.name} has prior columns, but none for the class {quoted(lacking[0])}. "
            f"Add {quoted('prior_' + lacking[0])}, or correct the cells that name that class."
        )


def _put_given_priors(
    priors: Floats,
    frame: pl.DataFrame,
    table: Table,
    classes: Sequence[str],
    observed: NDArray[np.int32],
) -> None:
    """A prior given outright outranks the one that an observation implies."""
    columns = [frame.get_column(f"prior_{name}", default=None) for name in classes]
    present = next(column for column in columns if column is not None)
    given = np.column_stack([(1 - present if it is None else it).to_numpy() for it in columns])
    sums = given.sum(axis=1)
    ruled_out = (observed >= 0) & (given[np.arange(len(given)), observed] == 0)
    for wrong, problem in (
        (sums == 0, "has a prior of 0 for every class. Give some class a probability"),
        (ruled_out, "is observed as a class to which its prior gives 0. Correct either"),
    ):
        if wrong.any():
            at = int(np.argmax(wrong))
            place, node = table.origin.place(frame[ROW][at]), quoted(frame["node_id"][at])
            raise InputError(f"{place}: the node {node} {problem}.")
    text = "nodes: priors that do not sum to 1, scaled so that they do: {}."
    table.origin.summary.rule("scaled_priors", (np.abs(sums - 1) > 1e-6).sum(), text)
    np.copyto(priors, given / sums[:, None], where=~np.isnan(sums)[:, None])
