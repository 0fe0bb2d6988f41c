"""The user's further columns, kept so that an audit can slice by them."""

from collections.abc import Collection

import polars as pl

from graphexp.errors import quoted
from graphexp.inputs.tables import values
from graphexp.inputs.tables.header import listed
from graphexp.inputs.tables.schemas import is_free_text
from graphexp.inputs.tables.table import Column, Table

MAX_VALUE_BYTES = 256

_NUMBER = r"^-?(0|[1-9]\d*)([.,]\d+)?([eE][-+]?\d{1,2})?$"


def own_columns(table: Table, reserved: Collection[str]) -> dict[str, pl.Series]:
    """Typed by their values alone, so that every saved form of a table gives the same columns."""
    kept: dict[str, pl.Series] = {}
    left_out = []
    for name, column in table.others.items():
        cells = _short_text(name, column)
        if cells is None:
            left_out.append(name)
        elif cells.count():
            stored = name
            while stored in reserved or stored.startswith("_") or stored in kept:
                stored = f"own_{stored.lstrip('_')}"
            # polars would take such a name for a pattern.
            stored = f"own_{stored}" if stored == "*" or stored.startswith("^") else stored
            if stored != name:
                column.note(f"kept as {quoted(stored)}.")
            kept[stored] = _typed(cells, table.origin.options.decimal)
    if kept:
        table.origin.summary.note(f"reviews: columns kept for audits: {listed(sorted(kept))}.")
    if left_out:
        text = (
            f"reviews: columns of long text or nested values ({{}}), left out: {listed(left_out)}."
        )
        table.origin.summary.rule("free_text_columns", len(left_out), text)
    return kept


def _short_text(name: str, column: Column) -> pl.Series | None:
    dtype = column.cells.dtype
    opaque = dtype.is_nested() or dtype in (pl.Binary, pl.Duration)
    if opaque or is_free_text(name):
        return None
    cells = values.present(values.text(column))
    if (cells.str.len_bytes() > MAX_VALUE_BYTES).any():
        return None
    if cells.count() and cells.str.contains(r"^(\{.*\}|\[.*\])$").all():
        return None
    return cells.str.replace_all(r"\r\n?", "\n") if cells.str.contains("\r").any() else cells


def _typed(cells: pl.Series, decimal: str | None) -> pl.Series:
    if cells.str.contains("(?i)^(true|false)$").all():
        return cells.str.to_lowercase()
    if not (plain := values.ungrouped(cells, decimal)).str.contains(_NUMBER).all():
        return cells
    cells = plain
    commas = cells.filter(cells.str.contains(",", literal=True))
    if len(commas) and decimal != "comma" and commas.str.contains(values.AMBIGUOUS_COMMA).all():
        return cells
    if not cells.str.contains("[.,eE]").any():
        whole = cells.cast(pl.Int64, strict=False)
        return whole if whole.null_count() == cells.null_count() else cells
    numbers = cells.str.replace(",", ".", literal=True).cast(pl.Float64) + 0.0
    is_whole = ((numbers == numbers.round()) & (numbers.abs() < 2**53)).all()
    return numbers.cast(pl.Int64) if is_whole else numbers
