"""The node table of any graph: its classes, evidence, priors and labels."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.detector.detector import homophily
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Numbers
from graphexp.engine.inference.checks import PRIOR_SUM_TOLERANCE
from graphexp.engine.inference.network import MAX_CLASSES, NO_CLASS
from graphexp.engine.snapshot.layout import SAMPLED_COLUMN, WEIGHT_COLUMN
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.label_weights import checked_weights
from graphexp.inputs.building.columns.numbering import ROW, positions, with_row_numbers
from graphexp.inputs.building.columns.own_columns import own_columns
from graphexp.inputs.building.columns.repeated_ids import one_per_id
from graphexp.inputs.tables import spilling, values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.table import Column, Origin, Table

_PRIOR_COLUMN = re.compile(r"prior[_ :.](?P<class_name>.+)", re.IGNORECASE)
_YES_OR_NO = {"true", "false", "yes", "no", "0", "1"}
_CLASS_ROLES = ("observed", "label")


class NodeRows(NamedTuple):
    """One entry per distinct node of the table, in node order."""

    classes: tuple[str, ...]
    ids: pl.Series
    priors: Floats
    """(nodes, classes)"""
    observed: Numbers
    """The class that the node is observed as, or `NO_CLASS`."""
    labels: Numbers
    """The node's true class, or `NO_CLASS`."""
    audit_columns: pl.DataFrame
    """The user's further columns, and the labels' weights. It may have no column."""


def empty_node_rows(classes: Sequence[str]) -> NodeRows:
    """Return what stands for the node table of a graph that has none."""
    no_nodes = np.zeros(0, np.int32)
    return NodeRows(
        classes=tuple(sorted(classes)),
        ids=pl.Series(dtype=pl.String),
        priors=np.zeros((0, len(classes))),
        observed=no_nodes,
        labels=no_nodes,
        audit_columns=pl.DataFrame(),
    )


def node_rows(table: Table, classes: Sequence[str] | None, observed_prior: float) -> NodeRows:
    """Read a node table.

    Args:
        classes: The classes that the user listed. If None, they are those that the table names.
        observed_prior: The prior of an observed node for its class.
    """
    origin = table.origin
    if not len(table):
        raise InputError(f"{origin.name} has no nodes below its header; export it again.")
    class_cells = {
        role: _class_names(table[role], classes or ()) for role in _CLASS_ROLES if role in table
    }
    named_by_role = {role: set(cells.unique().drop_nulls()) for role, cells in class_cells.items()}
    known_classes = set(classes) if classes else set().union(*named_by_role.values())
    prior_headings = _prior_headings(table, known_classes)
    classes = tuple(sorted(classes or _found_classes(table, named_by_role, set(prior_headings))))
    for role, cells in class_cells.items():
        problem = (
            f"is not one of the classes {quoted_names(classes)}. Correct it, or change --classes."
        )
        table[role].refuse_where(~cells.is_in(classes), problem)
    _check_prior_headings(table, prior_headings, classes)

    prior_cells = _read_prior_columns(table, prior_headings)
    model_cells = {"node_id": values.ids(table["node"]), **class_cells, **prior_cells}
    frame = one_per_id(with_row_numbers(model_cells), "node_id", origin)
    for_audits = _audit_columns(table, prior_headings.values(), class_cells.get("label"))
    observed = _class_numbers(frame, "observed", classes)
    # There is a prior for each observed class. NO_CLASS picks the last, which is uniform.
    uniform_prior = np.full(len(classes), 1 / len(classes))
    priors = scratch.take(
        np.vstack([homophily(len(classes), observed_prior), uniform_prior]), observed
    )
    if prior_cells:
        scaled = sum(
            _put_given_priors(priors[rows], frame[rows], origin, classes, observed[rows])
            for rows in scratch.blocks(len(frame))
        )
        text = "nodes: priors that do not sum to 1, scaled so that they do: {}."
        origin.summary.count_rule("scaled_priors", scaled, text)
    labels = _class_numbers(frame, "label", classes)
    kept_rows = spilling.take(for_audits, frame[ROW]) if for_audits.width else for_audits
    return NodeRows(classes, frame["node_id"], priors, observed, labels, kept_rows)


def _audit_columns(
    table: Table, prior_headings: Collection[str], labels: pl.Series | None
) -> pl.DataFrame:
    others = {name: column for name, column in table.others.items() if name not in prior_headings}
    columns = own_columns(replace(table, others=others), reserved=["node_id", "degree"])
    if "label_weight" in table:
        columns[WEIGHT_COLUMN] = checked_weights(table, labels)
    if table.origin.options.random_labels:
        columns[SAMPLED_COLUMN] = spilling.repeat(True, len(table), pl.Boolean)
    if table.origin.options.unlabelled_genuine:
        raise InputError("--unlabelled-genuine is for reviews. Leave it out, and label each node.")
    return spilling.frame_of(dict(sorted(columns.items())))


def check_classes(classes: Sequence[str]) -> None:
    """Refuse a user's list of classes that is too short or long, or has a repeat or a blank."""
    if not 2 <= len(classes) <= MAX_CLASSES or len(set(classes)) < len(classes) or "" in classes:
        raise InputError(
            f"The classes are {quoted_names(classes)}; give 2 to {MAX_CLASSES} distinct names."
        )


def find_lookalikes(names: Iterable[str]) -> list[str]:
    """Return two names that differ only in case, width or a final full stop; else no names."""
    seen: dict[str, str] = {}
    for name in sorted(names):
        first_spelling = seen.setdefault(_folded(name), name)
        if first_spelling != name:
            return [first_spelling, name]
    return []


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".")


def _class_names(column: Column, listed_classes: Sequence[str]) -> pl.Series:
    written = values.as_text(column)
    cells = values.missing_as_null(written, real=listed_classes)
    if not listed_classes and written.is_in(values.ALSO_WORDS).any():
        column.note("NA and None mean no class. If one of them is a class, list all in --classes.")
    # pandas saves a column of whole numbers with gaps as 1.0, and a full one as 1.
    return spilling.by_slices(lambda some: some.str.replace(r"^(-?\d+)[.,]0+$", "$1"), cells)


def _class_numbers(frame: pl.DataFrame, role: str, classes: tuple[str, ...]) -> Numbers:
    if role not in frame:
        return scratch.full(len(frame), NO_CLASS, np.int32)
    return positions(frame[role], pl.Series(classes))


def _found_classes(
    table: Table, named_by_role: dict[str, set[str]], with_priors: set[str]
) -> set[str]:
    """Return the classes that the table names in its cells or in its prior columns."""
    name = table.origin.name
    observed, labels = named_by_role.get("observed", set()), named_by_role.get("label", set())
    observed_is_yes_or_no = bool(observed) and set(map(str.lower, observed)) <= _YES_OR_NO
    if observed_is_yes_or_no and labels and labels.isdisjoint(observed):
        raise InputError(
            f"{name}: the column {table['observed'].heading} holds "
            f"{quoted_names(sorted(observed))}, but must hold each observed node's class and be "
            "empty for the rest. If those are classes, list all the classes with --classes."
        )
    classes = observed | labels | with_priors
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f"{name} has {len(classes):,} classes ({quoted_names(sorted(classes), 5)}), and a "
            f"network needs 2 to {MAX_CLASSES}. Name the right column with --column observed=NAME, "
            "add prior_<class> columns, or list the classes with --classes."
        )
    lookalikes = find_lookalikes(classes)
    if lookalikes:
        raise InputError(
            f"{name} has the classes {quoted_names(lookalikes)}, which look like two spellings of "
            "one class. Spell them alike, or list all the classes with --classes."
        )
    only_labels = sorted(labels - observed - with_priors)
    if only_labels:
        text = f"nodes: classes that only the labels name: {quoted_names(only_labels)}."
        table.origin.summary.note(text)
    return classes


def _prior_headings(table: Table, known_classes: set[str]) -> dict[str, str]:
    """Find the heading of each class's prior column. As in any heading, case does not matter."""
    by_folded_name = {_folded(name): name for name in sorted(known_classes)}
    headings: dict[str, str] = {}
    for heading in table.others:
        match = _PRIOR_COLUMN.fullmatch(heading)
        if match is None:
            continue
        name = match.group("class_name")
        if name not in known_classes:
            name = by_folded_name.get(_folded(name), name)
        if name in headings:
            raise InputError(
                f"{table.origin.name} has two prior columns for {quoted(name)}; remove one."
            )
        headings[name] = heading
    return headings


def _check_prior_headings(table: Table, headings: dict[str, str], classes: Sequence[str]) -> None:
    for name, heading in headings.items():
        if name not in classes:
            raise InputError(
                f"{table.origin.name}: the column {quoted(heading)} does not name one of the "
                f"classes {quoted_names(classes)}. Rename it, or change --classes."
            )
    # Of two classes, one prior implies the other.
    if not headings or len(classes) == 2:
        return
    for name in classes:
        if name not in headings:
            raise InputError(
                f"{table.origin.name} has prior columns, but none for the class {quoted(name)}. "
                f"Add {quoted('prior_' + name)}, or correct the cells that name that class."
            )


def _read_prior_columns(table: Table, headings: dict[str, str]) -> dict[str, pl.Series]:
    """Parse the prior columns, and name each `prior_<class>`. A row must fill all or none."""
    if not headings:
        return {}
    parsed = {name: values.probabilities(table.others[headings[name]]) for name in headings}
    filled = [cells.is_not_null() for cells in parsed.values()]
    any_filled = pl.select(pl.any_horizontal(filled)).to_series()
    for name, cells in parsed.items():
        problem = "leaves the node's prior incomplete. Fill in all its prior columns, or none."
        table.others[headings[name]].refuse_where(any_filled & cells.is_null(), problem)
    return {f"prior_{name}": cells for name, cells in parsed.items()}


def _put_given_priors(
    priors: Floats, frame: pl.DataFrame, origin: Origin, classes: Sequence[str], observed: Numbers
) -> int:
    """Overwrite `priors` where the prior columns are filled, since those outrank `observed`.

    Returns the number of priors that had to be scaled.
    """
    given = _given_prior_matrix(frame, classes)
    sums = given.sum(axis=1)
    ruled_out = (observed != NO_CLASS) & (given[np.arange(len(given)), observed] == 0)
    for wrong, problem in (
        (sums == 0, "has a prior of 0 for every class. Give some class a probability"),
        (ruled_out, "is observed as a class for which its prior is 0. Correct one of the two"),
    ):
        if wrong.any():
            row = int(np.argmax(wrong))
            place, node = origin.place(frame[ROW][row]), quoted(frame["node_id"][row])
            raise InputError(f"{place}: the node {node} {problem}.")
    np.copyto(priors, given / sums[:, None], where=~np.isnan(sums)[:, None])
    return int((np.abs(sums - 1) > PRIOR_SUM_TOLERANCE).sum())


def _given_prior_matrix(frame: pl.DataFrame, classes: Sequence[str]) -> Floats:
    """Return the prior columns as (nodes, classes), with NaN for a node that has no prior."""
    names = [f"prior_{name}" for name in classes]
    columns = [frame[name] for name in names if name in frame]
    for position, name in enumerate(names):
        if name not in frame:  # There are two classes then, and the other has the only column.
            columns.insert(position, 1 - columns[0])
    return np.column_stack([column.to_numpy() for column in columns])
