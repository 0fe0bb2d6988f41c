"""Reads a column's cells as text, ids or numbers.

A bad value is refused with an `InputError` that names its file, line and column.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import polars as pl

from graphexp.common.options import MAX_ID_BYTES
from graphexp.common.placeholders import MISSING_SPELLINGS, NULL_SPELLINGS
from graphexp.errors import InputError
from graphexp.inputs.tables.spilling import by_slices
from graphexp.inputs.tables.table import Column

AMBIGUOUS_COMMA = r"^[-+]?[1-9]\d{0,2},\d{3}$"
"""A number such as 1,500, whose comma may be a decimal comma or a thousands separator."""

_AMBIGUOUS_POINT = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"

ALSO_WORDS = ("NA", "None")
"""Spellings of a missing value that are real in a column of text: Namibia, or no coupon."""
_UUID_GROUPS = r"^(.{8})(.{4})(.{4})(.{4})(.{12})$"
# As in "4.0 out of 5 stars", "4/5" and "4 stars".
_RATING_IN_WORDS = (
    r"(?i)^(?:rated\s)?(\d+(?:[.,]\d+)?)\s*(?:(?:/|out\sof|of)\s*(\d+))?\s*(?:stars?)?$"
)
_SPREADSHEET_ERRORS = ["#N/A", "#NAME?", "#REF!", "#VALUE!", "#DIV/0!", "#NUM!"]

# Above these, a float cannot hold every whole number.
_LARGEST_EXACT_FLOAT64 = 2**53
_LARGEST_EXACT_FLOAT32 = 2**24
# A spreadsheet saves an id of 12 digits or more like 1.23457E+15.
_ROUNDED_LONG_NUMBER = r"^\d\.\d+[eE]\+(1[1-9]|[2-9]\d)$"
_WHOLE_NUMBER_AS_FLOAT = r"^-?(0|[1-9]\d*)\.0$"
_ROUNDED_ID_PROBLEM = "is an id that was rounded as a number. Export the column again, as text."


def as_text(column: Column) -> pl.Series:
    """The cells as text, whatever their type. A whole number gets no decimal point."""
    cells = column.cells
    if cells.dtype == pl.String:
        return cells
    if cells.dtype.is_float():
        return by_slices(lambda some: _text_of(some.fill_nan(None)).str.strip_suffix(".0"), cells)
    if cells.dtype == pl.Binary:
        return _bytes_as_text(cells)
    try:
        return by_slices(_text_of, cells)
    except pl.exceptions.PolarsError:
        raise InputError(
            f"{column.origin.name}, column {column.heading}: values of type {cells.dtype} cannot "
            "be read as text. Convert them to text first."
        ) from None


def _text_of(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String)


def floats_or_nulls(cells: pl.Series) -> pl.Series:
    """Read each cell as a plain number, with null for one that is none."""
    return by_slices(lambda some: some.cast(pl.Float64, strict=False), cells)


def _bytes_as_text(cells: pl.Series) -> pl.Series:
    """Some warehouses store text as bytes. Any other bytes are written as UUIDs, or in hex."""
    with suppress(pl.exceptions.PolarsError):
        text = by_slices(_text_of, cells)
        if not text.str.contains(r"[\x00-\x08\x0e-\x1f]").any():
            return with_nulls_for(text, [""])
    return with_nulls_for(by_slices(as_uuids, cells), [""])


def as_uuids(cells: pl.Series) -> pl.Series:
    """Write bytes in hex. Sixteen of them get the hyphens of a UUID, as a CSV export has them."""
    return cells.bin.encode("hex").str.replace(_UUID_GROUPS, "${1}-${2}-${3}-${4}-${5}")


def missing_as_null(cells: pl.Series, *, real: Collection[str] = ()) -> pl.Series:
    """Turn every spelling of a missing value into a real null, but for those that are `real`."""
    return with_nulls_for(cells, [word for word in MISSING_SPELLINGS if word not in real])


def with_nulls_for(cells: pl.Series, spellings: list[str]) -> pl.Series:
    matches = cells.is_in(spellings)
    return without_cells(cells, matches) if matches.any() else cells


def without_cells(cells: pl.Series, unwanted: pl.Series) -> pl.Series:
    """Put null in place of the unwanted cells."""
    return by_slices(lambda some, mask: some.set(mask.fill_null(False), None), cells, unwanted)


def longer_than(cells: pl.Series, byte_count: int) -> pl.Series:
    return by_slices(lambda some: some.str.len_bytes() > byte_count, cells)


def ids(column: Column, *, required: bool = True) -> pl.Series:
    """Read ids as text, exactly as they are written: `007`, `7` and `+7` are three ids.

    Args:
        column: The column to read.
        required: Whether every row must have an id. If so, an empty cell is refused, and a cell
            such as `NA` is taken as a real id.
    """
    cells = given_ids(column)
    if not required:
        # In a review table, `NA` means that the review has no id. In a list of ids, it is an id.
        return missing_as_null(cells) if column.origin.kind == "reviews" else cells
    column.refuse_where(
        cells.is_null(),
        "stands where an id is required. Fill it in, or leave such rows out with "
        "--skip-incomplete.",
    )
    column.origin.summary.count_rule(
        "ids_like_missing",
        cells.is_in(MISSING_SPELLINGS).sum(),
        f"{column.origin.kind}: ids such as 'NA' or 'None', taken as real ids: {{}}.",
    )
    return cells


def given_ids(column: Column) -> pl.Series:
    """Read the ids that are there, and refuse damaged ones. An empty cell stays null."""
    cells = as_text(column)
    if column.cells.dtype.is_float():
        is_float64 = column.cells.dtype == pl.Float64
        largest_exact = _LARGEST_EXACT_FLOAT64 if is_float64 else _LARGEST_EXACT_FLOAT32
        is_rounded = by_slices(lambda ids: ids.fill_nan(None).abs() > largest_exact, column.cells)
        column.refuse_where(is_rounded, _ROUNDED_ID_PROBLEM)
    column.refuse_where(
        longer_than(cells, MAX_ID_BYTES),
        f"is over {MAX_ID_BYTES} bytes, which is too long for an id. Shorten it.",
    )
    # Few columns have any of these characters, so one search usually saves four.
    if cells.str.contains(r"[\x00.#]").any():
        _refuse_damaged_ids(column, cells)
        if cells.str.contains(_WHOLE_NUMBER_AS_FLOAT).all():
            column.note("every id ends in '.0', as if saved as a number, so the '.0' was removed.")
            cells = by_slices(lambda some: some.str.strip_suffix(".0"), cells)
    return cells


def _refuse_damaged_ids(column: Column, cells: pl.Series) -> None:
    column.refuse_where(
        cells.is_in(_SPREADSHEET_ERRORS),
        "is a spreadsheet's error, not an id. Export the column again, as text.",
    )
    column.refuse_where(cells.str.contains("\0", literal=True), "holds a NUL character; remove it.")
    column.refuse_where(cells.str.contains(_ROUNDED_LONG_NUMBER), _ROUNDED_ID_PROBLEM)


def numbers(column: Column, *, is_probability: bool = False) -> pl.Series:
    """Read numbers, with null where one is missing.

    Args:
        column: The column to read.
        is_probability: If true, a cell may be a percentage, and NaN and infinity are kept for the
            caller to refuse. If false, NaN counts as missing, and infinity is refused here.
    """
    cells = column.cells
    if cells.dtype == pl.Float32:
        # By way of text, a 32-bit 0.1 becomes the same 0.1 that a CSV of the table would give.
        parsed = _parse_numbers(column, by_slices(_text_of, cells), is_probability)
    elif cells.dtype.is_numeric():
        parsed = floats_or_nulls(cells)
    elif cells.dtype == pl.String:
        plain = without_thousands_separators(cells, column.origin.options.decimal)
        parsed = _parse_numbers(column, plain, is_probability)
    else:
        parsed = _parse_numbers(column, as_text(column), is_probability)
    if not is_probability:
        column.refuse_where(
            parsed.is_infinite(), "is not finite. Correct it, or leave the cell empty."
        )
    # Adding 0.0 turns -0.0 into 0.0, so that equal numbers have equal bytes.
    return by_slices(lambda some: (some if is_probability else some.fill_nan(None)) + 0.0, parsed)


def ratings(column: Column) -> pl.Series:
    """Read numbers, which may be written as a shop's page shows them: "4.0 out of 5 stars"."""
    cells = column.cells
    if cells.dtype != pl.String or not cells.str.contains("[/sSfFrR]").any():
        return numbers(column)
    scale_tops = by_slices(lambda some: some.str.extract(_RATING_IN_WORDS, 2), cells)
    if scale_tops.count():
        column.refuse_where(
            scale_tops != scale_tops.first(ignore_nulls=True),
            "is on another scale than the ratings above it. Write all on one scale.",
            is_ambiguous=True,
        )
    plain = by_slices(lambda some: some.str.replace(_RATING_IN_WORDS, "${1}"), cells)
    return numbers(replace(column, cells=plain))


def probabilities(column: Column) -> pl.Series:
    """Read numbers from 0 to 1, with null where one is missing. NaN is refused."""
    parsed = numbers(column, is_probability=True)
    column.refuse_where(
        ~parsed.is_between(0, 1), "is not a probability; give a number from 0 to 1."
    )
    return parsed


def without_thousands_separators(cells: pl.Series, decimal: str | None) -> pl.Series:
    """Remove the thousands separators from the cells that are numbers.

    Args:
        cells: Text.
        decimal: The decimal mark, "point" or "comma". With None, nothing is removed, since it is
            not known which mark separates thousands.
    """
    if decimal is None:
        return cells
    if decimal == "point":
        separator, decimal_mark = r"[,\s]", r"\."
    else:
        separator, decimal_mark = r"[.\s]", ","
    pattern = rf"^[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+({decimal_mark}\d*)?$"
    has_thousands = cells.str.contains(pattern).fill_null(False)
    if not has_thousands.any():
        return cells
    return by_slices(
        lambda some, mask: some.str.replace_all(separator, "").zip_with(mask, some),
        cells,
        has_thousands,
    )


def _parse_numbers(column: Column, cells: pl.Series, is_probability: bool) -> pl.Series:
    parsed = floats_or_nulls(cells)
    if parsed.null_count() == cells.null_count():
        return parsed
    cells = with_nulls_for(cells, NULL_SPELLINGS)
    parsed = floats_or_nulls(_in_plain_spelling(column, cells, is_probability))
    column.refuse_where(
        parsed.is_null() & cells.is_not_null(),
        "is not a number. Correct it, or leave the cell empty.",
    )
    return parsed


def _in_plain_spelling(column: Column, cells: pl.Series, is_probability: bool) -> pl.Series:
    """Rewrite numbers from the spelling of a locale or a spreadsheet to the one polars reads."""
    cells = by_slices(lambda some: some.str.normalize("NFKC").str.replace("\u2212", "-"), cells)
    if is_probability:
        cells = by_slices(lambda some: some.str.replace(r"\s*%$", "e-2"), cells)
    decimal = column.origin.options.decimal
    if decimal == "point":
        return cells
    is_ambiguous = cells.str.contains(AMBIGUOUS_COMMA)
    has_comma = cells.str.contains(",", literal=True)
    # One cell such as 4,5 settles the question for the column, and no probability is 1,500.
    if decimal is None and not is_probability and is_ambiguous.sum() == has_comma.sum():
        column.refuse_where(
            is_ambiguous,
            "is ambiguous: its comma may mark decimals or thousands. Give --decimal comma if it "
            "marks decimals, or --decimal point if it marks thousands.",
            is_ambiguous=True,
        )
    if has_comma.any():
        if decimal is None and not is_probability:
            column.refuse_where(
                cells.str.contains(_AMBIGUOUS_POINT),
                "is ambiguous beside numbers with a decimal comma. If its point marks thousands, "
                "give --decimal comma. Otherwise write all numbers with one decimal mark.",
                is_ambiguous=True,
            )
        column.note("read with a decimal comma.")
    return by_slices(lambda some: some.str.replace(",", ".", literal=True), cells)
