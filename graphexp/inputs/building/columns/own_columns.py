"""The user's further columns, kept so that an audit can slice by them."""

from collections.abc import Collection

import polars as pl

from graphexp.errors import quoted
from graphexp.inputs.tables import values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.schemas import is_free_text
from graphexp.inputs.tables.spilling import by_slices
from graphexp.inputs.tables.table import Column, Table

MAX_VALUE_BYTES = 256

_NUMBER = r"^-?(0|[1-9]\d*)([.,]\d+)?([eE][-+]?\d{1,2})?$"
"""A number without leading zeros. With them, as in a postcode, the value stays text."""
_VERSION = r"^\d+(\.(0|[1-9]\d*))?$"
"""Two whole numbers with a point between them, or one alone. A price such as 4.05 is not."""
_NO_WORD = r"^[-+]?\d[-+\d\s.,:/eETZ]*$|^(?i:true|false)$"
_JSON_OBJECT_OR_ARRAY = r"^(\{.*\}|\[.*\])$"
_MAX_EXACT_INTEGER = 2**53  # From here on, a float cannot hold every whole number.


def own_columns(
    table: Table, reserved: Collection[str], known_text: Collection[str] = ()
) -> dict[str, pl.Series]:
    """Return the columns that play no role and are worth keeping, by the names to store them as.

    Each is typed by its name and values, so every saved form of a table gives the same columns.
    A column is renamed if its name is among the `reserved` ones. The columns in `known_text` hold
    text, even if these rows do not show it.
    """
    summary, kind = table.origin.summary, table.origin.kind
    kept: dict[str, pl.Series] = {}
    left_out = []
    for name, column in table.others.items():
        cells = _as_short_text(name, column)
        if cells is None:
            left_out.append(name)
            continue
        cells = _with_missing_values(cells, is_known_text=name in known_text)
        if cells.is_in(values.ALSO_WORDS).any():
            column.note("NA and None are values like any other, since it holds text.")
        if cells.count():
            stored_name = free_name(name, taken={*reserved, *kept})
            if stored_name != name:
                column.note(f"kept as {quoted(stored_name)}.")
            if _are_versions(name, cells):
                column.note("kept as text, since 1.10 and 1.1 would be one number.")
            elif cells.str.contains("(?i)^(true|false)$").all():
                cells = by_slices(lambda some: some.str.to_lowercase(), cells)
            elif name not in known_text:
                cells = _with_inferred_type(cells, table.origin.options.decimal)
            kept[stored_name] = cells
    if kept:
        summary.note(f"{kind}: columns kept for audits: {quoted_names(sorted(kept))}.")
    if left_out:
        names = quoted_names(left_out)
        text = f"{kind}: columns of long text or nested values ({{}}), left out: {names}."
        summary.count_rule("free_text_columns", len(left_out), text)
    return kept


def free_name(name: str, taken: Collection[str]) -> str:
    """Put `own_` before a name that is taken, or that starts with `_` as the build's own do."""
    while name in taken or name.startswith("_"):
        name = f"own_{name.lstrip('_')}"
    if name == "*" or name.startswith("^"):  # polars would take such a name for a pattern.
        return f"own_{name}"
    return name


def _as_short_text(name: str, column: Column) -> pl.Series | None:
    """Return the cells as text, or None if they are too long or too nested to group by."""
    dtype = column.cells.dtype
    if dtype.is_nested() or dtype in (pl.Binary, pl.Duration) or is_free_text(name):
        return None
    cells = values.missing_as_null(values.as_text(column), real=values.ALSO_WORDS)
    if values.longer_than(cells, MAX_VALUE_BYTES).any():
        return None
    present = values.missing_as_null(cells)
    if present.count() and present.str.contains(_JSON_OBJECT_OR_ARRAY).all():
        return None
    if cells.str.contains("\r").any():
        return by_slices(lambda some: some.str.replace_all(r"\r\n?", "\n"), cells)
    return cells


def _with_missing_values(cells: pl.Series, *, is_known_text: bool) -> pl.Series:
    """Among words, NA is one more word. Among numbers, dates, or true and false, it is missing."""
    without = values.missing_as_null(cells)
    return cells if is_known_text or not without.str.contains(_NO_WORD).all() else without


def _are_versions(name: str, cells: pl.Series) -> bool:
    """Say whether a zero at the end of a value, as in 1.10, tells it from another.

    A program writes a measurement without such zeros, or always with as many decimals.
    """
    if not (cells.str.contains(r"\.\d+0$").any() and cells.str.contains(_VERSION).all()):
        return False
    decimals = by_slices(lambda some: some.str.extract(r"\.(\d+)$").str.len_bytes(), cells)
    return decimals.min() != decimals.max() or "version" in name.lower().replace("conversion", "")


def _with_inferred_type(cells: pl.Series, decimal: str | None) -> pl.Series:
    """Turn text into integers or floats if every cell surely is one. `decimal` is that option."""
    ungrouped = values.without_thousands_separators(cells, decimal)
    if not ungrouped.str.contains(_NUMBER).all():
        return cells
    if decimal != "comma" and _has_only_ambiguous_commas(ungrouped):
        return ungrouped
    if not ungrouped.str.contains("[.,eE]").any():
        integers = by_slices(_as_integers, ungrouped)
        all_fit = integers.null_count() == ungrouped.null_count()
        return integers if all_fit else ungrouped
    numbers = by_slices(_as_floats, ungrouped)
    is_whole = by_slices(
        lambda some: (some == some.round()) & (some.abs() < _MAX_EXACT_INTEGER), numbers
    )
    return by_slices(_as_integers, numbers) if is_whole.all() else numbers


def _as_integers(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.Int64, strict=False)


def _as_floats(cells: pl.Series) -> pl.Series:
    # Adding 0.0 turns -0.0 into 0.0.
    return cells.str.replace(",", ".", literal=True).cast(pl.Float64) + 0.0


def _has_only_ambiguous_commas(cells: pl.Series) -> bool:
    """Say whether there are commas, and each could be a decimal mark or not, as in 1,500."""
    has_comma = cells.str.contains(",", literal=True)
    return has_comma.any() and has_comma.sum() == cells.str.contains(values.AMBIGUOUS_COMMA).sum()
