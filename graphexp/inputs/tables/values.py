"""Cells into ids, numbers and verdicts. A bad value is refused with its file, line and column."""

import polars as pl

from graphexp.common.options import MAX_ID_BYTES
from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.table import Column

AMBIGUOUS_COMMA = r"^[-+]?[1-9]\d{0,2},\d{3}$"

_ABSENT = ["NA", "N/A", "n/a", "#N/A", "<NA>", "None", "NULL", "null", "\\N", "NaT"]
_NOT_A_NUMBER = ["NaN", "nan", "NAN"]
_SPREADSHEET_ERRORS = ["#N/A", "#NAME?", "#REF!", "#VALUE!", "#DIV/0!", "#NUM!"]
_LARGEST_EXACT_FLOAT = 2**53
_ROUNDED = "is an id that was rounded as a number. Export the column again, as text."

_SPAM = ["spam", "spammer", "fake", "fraud", "fraudulent", "fraudster", "deceptive", "filtered"]
_GENUINE = ["genuine", "real", "truthful", "honest", "ham", "legit", "legitimate", "benign"]
_VERDICTS = {
    **dict.fromkeys([*_SPAM, "flagged", "1", "true", "t", "yes", "y"], True),
    **dict.fromkeys([*_GENUINE, "not spam", "non-spam", "0", "false", "f", "no", "n"], False),
}
_UNDECIDED = ["unknown", "unlabelled", "unlabeled", "none", "na", "?", "-"]


def text(column: Column) -> pl.Series:
    """The cells as text, whatever their type. A whole number has no decimal point."""
    cells = column.cells
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    try:
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise InputError(
            f"{column.origin.name}, column {column.heading}: values of type {cells.dtype} cannot "
            "be read as text. Convert them to text first."
        ) from None


def present(cells: pl.Series) -> pl.Series:
    """Text with every spelling of a missing value as null."""
    return _without(cells, _ABSENT + _NOT_A_NUMBER)


def ids(column: Column, *, required: bool = True) -> pl.Series:
    """Ids exactly as written: `007`, `7` and `+7` are three."""
    cells = text(column)
    if required:
        column.refuse(cells.is_null(), "needs an id. Fill it in, or give --skip-incomplete.")
    if column.cells.dtype.is_float():
        limit = _LARGEST_EXACT_FLOAT if column.cells.dtype == pl.Float64 else 2**24
        column.refuse(column.cells.fill_nan(None).abs() > limit, _ROUNDED)
    column.refuse(
        cells.str.len_bytes() > MAX_ID_BYTES, f"is over {MAX_ID_BYTES} bytes; shorten it."
    )
    if cells.str.contains(r"[\x00.#]").any():
        problem = "is a spreadsheet's error, not an id. Export the column again, as text."
        column.refuse(cells.is_in(_SPREADSHEET_ERRORS), problem)
        column.refuse(cells.str.contains("\0", literal=True), "holds a NUL character; remove it.")
        column.refuse(cells.str.contains(r"^\d\.\d+[eE]\+(1[1-9]|[2-9]\d)$"), _ROUNDED)
        if cells.str.contains(r"^-?(0|[1-9]\d*)\.0$").all():
            column.note("every id ends in '.0', as whole numbers saved from floats do; it is cut.")
            cells = cells.str.strip_suffix(".0")
    if not required:
        return present(cells) if column.origin.kind == "reviews" else cells
    column.origin.summary.rule(
        "ids_like_missing",
        cells.is_in(_ABSENT + _NOT_A_NUMBER).sum(),
        f"{column.origin.kind}: ids such as 'NA' or 'None', taken as real ids: {{}}.",
    )
    return cells


def numbers(column: Column, *, is_probability: bool = False) -> pl.Series:
    """Finite numbers, null where missing. NaN is a missing rating, but a faulty probability."""
    cells = column.cells
    if cells.dtype.is_numeric() and cells.dtype != pl.Float32:
        parsed = cells.cast(pl.Float64)
    else:
        # By way of text, a 32-bit 0.1 becomes the 0.1 that a CSV of the same table holds.
        cells = cells.cast(pl.String) if cells.dtype == pl.Float32 else text(column)
        if column.cells.dtype == pl.String:
            cells = ungrouped(cells, column.origin.options.decimal)
        parsed = cells.cast(pl.Float64, strict=False)
        if parsed.null_count() > cells.null_count():
            cells = _without(cells, _ABSENT)
            parsed = _respelled(column, cells, is_probability).cast(pl.Float64, strict=False)
            problem = "is not a number. Correct it, or leave the cell empty."
            column.refuse(parsed.is_null() & cells.is_not_null(), problem)
    if not is_probability:
        parsed = parsed.fill_nan(None)
        column.refuse(parsed.is_infinite(), "is not finite. Correct it, or leave the cell empty.")
    return parsed + 0.0  # Makes -0.0 equal 0.0 byte for byte.


def probabilities(column: Column) -> pl.Series:
    parsed = numbers(column, is_probability=True)
    column.refuse(~parsed.is_between(0, 1), "is not a probability; give a number from 0 to 1.")
    return parsed


def ungrouped(cells: pl.Series, decimal: str | None) -> pl.Series:
    """Numbers without thousands separators, once `decimal` tells which mark those are."""
    if decimal is None:
        return cells
    group, point = (r"[,\s]", r"\.") if decimal == "point" else (r"[.\s]", ",")
    grouped = cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+({point}\d*)?$")
    return cells.str.replace_all(group, "").zip_with(grouped.fill_null(False), cells)


def _respelled(column: Column, cells: pl.Series, is_probability: bool) -> pl.Series:
    """Numbers as a locale or a spreadsheet writes them, in the spelling that polars reads."""
    cells = cells.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
    if is_probability:
        cells = cells.str.replace(r"\s*%$", "e-2")
    decimal = column.origin.options.decimal
    if decimal == "point":
        return cells
    grouped = cells.str.contains(AMBIGUOUS_COMMA)
    commas = cells.str.contains(",", literal=True)
    if decimal is None and not is_probability and grouped.sum() == commas.sum():
        column.refuse(
            grouped,
            "may have a decimal comma or a thousands separator. Give --decimal comma or "
            "--decimal point.",
        )
    if commas.any():
        column.note("read with a decimal comma.")
    return cells.str.replace(",", ".", literal=True)


def labels(column: Column) -> pl.Series:
    """Whether each row is spam; null where it is not labelled."""
    options = column.origin.options
    cells, words = _words(column)
    spam, genuine = (
        None if given is None else _word(pl.Series([str(given)]))[0]
        for given in (options.implied("spam_label"), options.genuine_label)
    )
    # Words such as "fake" keep their meaning; digits and yes or no are what the flags settle.
    meaning = {word: _VERDICTS[word] for word in words.values() if word in _SPAM + _GENUINE}
    meaning |= {word: it for word, it in ((spam, True), (genuine, False)) if word is not None}
    rest = sorted(set(words.values()) - meaning.keys())
    if spam is not None and genuine is not None:
        unlabelled = cells.is_in([cell for cell, word in words.items() if word in rest])
        problem = f"{column.origin.kind}: labels of neither given value, left unknown: {{}}."
        column.origin.summary.rule("other_labels", unlabelled.sum(), problem)
        words = {cell: word for cell, word in words.items() if word not in rest}
        cells = _without(cells, [cell for cell in cells.unique().drop_nulls() if cell not in words])
    elif spam is not None or genuine is not None:
        if len(rest) == 1 and _completes(rest[0], spam or genuine, set(words.values())):
            meaning[rest[0]] = spam is None
    else:
        column.refuse(
            cells.is_in([cell for cell, word in words.items() if word == "-1"]),
            "is spam in some data sets and genuine in others. Say which value is spam: "
            "--spam-label=-1 or --spam-label=1.",
        )
        meaning |= {word: _VERDICTS[word] for word in rest if word in _VERDICTS}
    remedy = "Write spam or genuine, or name the values with --spam-label and --genuine-label."
    verdicts = _verdicts(column, cells, words, meaning, f"is no known label. {remedy}")
    if coded := sorted(set(words.values()) - {"spam", "genuine"}):
        read = (f"{quoted(word)} as {'spam' if meaning[word] else 'genuine'}" for word in coded)
        column.note(f"read {', '.join(read)}.")
    return verdicts


def _completes(other: str, named: str | None, words: set[str]) -> bool:
    """Whether the only other value can be the opposite of the named one, and not a typo of it."""
    return named in words or other in _VERDICTS or other == "-1"


def flags(column: Column) -> pl.Series:
    """A detector's verdicts; null where a cell is empty."""
    problem = "is no verdict. Write true or false, or leave the column out with --column flagged=."
    return _verdicts(column, *_words(column), _VERDICTS, problem)


def _words(column: Column) -> tuple[pl.Series, dict[str, str]]:
    """The cells that say something, and the plain word for each distinct one."""
    cells = present(text(column))
    distinct = cells.unique().drop_nulls()
    words = dict(zip(distinct, _word(distinct), strict=True))
    undecided = [cell for cell, word in words.items() if word in _UNDECIDED]
    return _without(cells, undecided), {k: v for k, v in words.items() if v not in _UNDECIDED}


def _word(cells: pl.Series) -> pl.Series:
    plain = cells.str.normalize("NFKC").str.to_lowercase().str.replace("\u2212", "-", literal=True)
    return plain.str.strip_chars().str.strip_prefix("+").str.replace(r"[.,]0*$", "")


def _verdicts(
    column: Column, cells: pl.Series, words: dict[str, str], meaning: dict[str, bool], problem: str
) -> pl.Series:
    column.refuse(cells.is_in([cell for cell in words if words[cell] not in meaning]), problem)
    return cells.is_in([cell for cell in words if meaning[words[cell]]])


def _without(cells: pl.Series, words: list[str]) -> pl.Series:
    found = cells.is_in(words)
    return cells.set(found.fill_null(False), None) if found.any() else cells
