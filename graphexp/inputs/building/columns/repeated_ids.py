"""The rule for rows that have the same id."""

from collections.abc import Collection, Iterable

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.numbering import ROW, in_node_order
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.table import Origin


def one_per_id(
    frame: pl.DataFrame,
    id_column: str,
    origin: Origin,
    *,
    compare: Iterable[str] | None = None,
    personal: Collection[str] = (),
) -> pl.DataFrame:
    """Return one row for each id, in node order, and count the others in the summary.

    Rows of one id must agree in the columns `compare`, by default in all. If they do not, the
    option `repeats` says which to keep, and without it an `InputError` is raised. It quotes no
    value of the `personal` columns.
    """
    frame = in_node_order(frame, id_column)
    repeats_previous = ~_differs_from_previous(frame[id_column])
    if not repeats_previous.any():
        return frame
    kind, kept = id_column.removesuffix("_id"), origin.options.repeats
    conflicts = pl.repeat(False, frame.height, eager=True)
    for column in frame.columns if compare is None else compare:
        if column == ROW:
            continue
        differs = repeats_previous & _differs_from_previous(frame[column])
        if differs.any() and kept is None:
            row = differs.arg_true()[0]
            first, second = (
                _describe_cell(frame, column, each, origin, is_personal=column in personal)
                for each in (row - 1, row)
            )
            raise InputError(
                f"{origin.name}: the {kind} {quoted(frame[id_column][row])} is given twice, with "
                f"{quoted(column.lstrip('_'))} {first} and {second}. Correct one, or keep one with "
                "--repeats first or --repeats last."
            )
        conflicts |= differs
    text = f"{origin.kind}: rows that repeat a {kind} exactly, kept once: {{}}."
    origin.summary.count_rule(f"repeated_{kind}_ids", (repeats_previous & ~conflicts).sum(), text)
    text = f"{origin.kind}: rows that contradict another of the same {kind}, {kept} kept: {{}}."
    origin.summary.count_rule(f"conflicting_{kind}_ids", conflicts.sum(), text)
    if kept == "last":
        repeated_by_next = repeats_previous.shift(-1, fill_value=False)
        return spilling.keep(frame, ~repeated_by_next)
    return spilling.keep(frame, ~repeats_previous)


def _differs_from_previous(cells: pl.Series) -> pl.Series:
    previous = cells.shift()
    return spilling.from_slices(len(cells), lambda rows: cells[rows].ne_missing(previous[rows]))


def _describe_cell(
    frame: pl.DataFrame, column: str, row: int, origin: Origin, *, is_personal: bool
) -> str:
    """Give a value and where it came from, as in "'0.2' on line 7"."""
    value, table_row = frame[column][row], frame[ROW][row]
    if column.endswith("label") and isinstance(value, bool):
        value = "spam" if value else "genuine"
    shown = "as" if is_personal else quoted(str(value))
    if value is None:
        shown = "empty"
    if table_row is None:
        return f"{shown} in the base snapshot"
    return f"{shown} on {origin.place_within(table_row)}"
