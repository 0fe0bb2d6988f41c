"""Reads a column of dates and times in the usual spellings, as UTC without a zone."""

from datetime import datetime, timedelta
from typing import cast

import polars as pl

from graphexp.inputs.tables import values
from graphexp.inputs.tables.spilling import by_slices
from graphexp.inputs.tables.table import Column
from graphexp.inputs.tables.written_dates import TIME_TYPE, parse_written_times

_FIRST_YEAR, _LAST_YEAR = 1000, 9999

_ISO_FORMATS = ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.fZ")
_ISO_TRIAL_ROWS = 100

_MICROSECONDS_PER_UNIT = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3, "days": 86_400e6}
_UNIX_UNITS = ("s", "ms", "us", "ns")
# Unix time from 1973 to 2099. Within this range, no number fits two units.
_LIKELY_UNIX_MICROSECONDS = (1e14, 4.1e15)
# About 6,300 years. A time further from 1970 is refused before it can overflow.
_MAX_MICROSECONDS = 2e17
# The numbers that a spreadsheet gives to the first day of 1970 and the last day of 2099.
_SPREADSHEET_DAY_1970 = 25_569
_SPREADSHEET_DAY_2099 = 73_050
# Dates written as digits alone, from 20210314 to 20210314150900123, with or without a T.
_COMPACT_TIME = (
    r"^(?<year>(?:19|20)\d\d)(?<month>\d\d)(?<day>\d\d)(?:[Tt _-]?(?<hour>\d\d)"
    r"(?:(?<minute>\d\d)(?:(?<second>\d\d)(?:\.?(?<fraction>\d{3}|\d{6}))?)?)?"
    r"(?<zone>Z|[-+]\d\d:?\d\d)?)?(?:\.0)?$"
)
_UNIX_SECONDS = r"^\d{10}(\.0)?$"

# No review is older than the web, and clocks are not wrong by more than this.
_EARLIEST_PLAUSIBLE = datetime(1990, 1, 1)
_LONGEST_AHEAD = timedelta(days=366)


def times(column: Column) -> pl.Series:
    """Read a column as times in microseconds, with null where a time is missing.

    A time without a zone is taken as UTC. Numbers and written dates may mix in one column.
    """
    parsed = _parse_times(column)
    is_implausible = _is_implausible(parsed)
    if is_implausible.any():
        row = cast(int, is_implausible.arg_max())
        column.origin.summary.warnings.append(
            f"{column.origin.place(row)}, column {column.heading}: the time is read as "
            f"{parsed.slice(row, 1).cast(pl.String).item()[:16]}. Times before "
            f"{_EARLIEST_PLAUSIBLE.year} or over a year ahead: {is_implausible.sum():,}. They "
            "distort the features that use time. If they stand for no date, leave them empty."
        )
    return parsed


def unix_seconds(column: Column, *, are_expiries: bool = False) -> pl.Series:
    """As `times`, in Unix seconds. An expiry may lie any time ahead."""
    parsed = _parse_times(column, latest=datetime.max) if are_expiries else times(column)
    return by_slices(lambda some: some.dt.epoch("us") / _MICROSECONDS_PER_UNIT["s"], parsed)


def looks_like_times(column: Column) -> bool:
    """Whether a column's type, or the spelling of its first cells, shows that it holds times."""
    cells = column.cells.head(_ISO_TRIAL_ROWS).drop_nulls()
    if cells.dtype == pl.String:
        return len(cells) > 0 and cells.str.contains(r"^\d{4}-\d\d-\d\d").all()
    return cells.dtype in (pl.Date, pl.Datetime)


def _is_implausible(parsed: pl.Series, latest: datetime | None = None) -> pl.Series:
    return ~parsed.is_between(_EARLIEST_PLAUSIBLE, latest or datetime.now() + _LONGEST_AHEAD)


def _parse_times(column: Column, latest: datetime | None = None) -> pl.Series:
    cells = column.cells
    if cells.dtype in (pl.Date, pl.Datetime):
        return by_slices(_as_utc, cells)

    cells = values.missing_as_null(values.as_text(column))
    iso_times = _parse_if_all_iso(cells)
    if iso_times is not None:
        return iso_times

    if column.origin.options.time_unit is None:
        cells = _with_compact_times_spelled_out(column, cells)
        iso_times = _parse_if_all_iso(cells)
        if iso_times is not None:
            return iso_times

    numbers = values.floats_or_nulls(cells)
    if numbers.null_count() > cells.null_count():
        cells = by_slices(lambda some: some.str.normalize("NFKC"), cells)
        numbers = by_slices(_parse_localised_numbers, cells)
    parsed = _times_from_numbers(column, numbers, latest)
    if numbers.null_count() > cells.null_count():
        written = parse_written_times(column, values.without_cells(cells, numbers.is_not_null()))
        parsed = by_slices(pl.Series.fill_null, parsed, written)

    is_valid = by_slices(lambda some: some.dt.year().is_between(_FIRST_YEAR, _LAST_YEAR), parsed)
    column.refuse_where(
        cells.is_not_null() & ~is_valid.fill_null(False),
        "is not a date. Write it like 2024-01-31, or leave the cell empty.",
    )
    return parsed


def _as_utc(cells: pl.Series) -> pl.Series:
    if isinstance(cells.dtype, pl.Datetime) and cells.dtype.time_zone:
        cells = cells.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return cells.cast(TIME_TYPE)


def _with_compact_times_spelled_out(column: Column, cells: pl.Series) -> pl.Series:
    """Rewrite 202103142330 as 2021-03-14 23:30:00. As Unix time, it would be a day in 1976."""
    if not cells.str.contains(r"^(19|20)\d{6}").any():
        return cells
    spelled, is_compact, has_hour = by_slices(_spell_out, cells)
    # Ten digits are Unix seconds too, from 2030 on. They are hours only if they all can be.
    may_be_seconds = cells.str.contains(_UNIX_SECONDS).fill_null(False)
    if (may_be_seconds & ~is_compact).any():
        is_compact &= ~may_be_seconds
    if (is_compact & has_hour).any():
        column.note("digits are read as year, month, day and time. If not, give --time-unit.")
    return by_slices(pl.Series.zip_with, spelled, is_compact, cells)


def _spell_out(cells: pl.Series) -> pl.DataFrame:
    """Give each cell as a compact time would be written, whether it is one, and has an hour."""
    clock = [pl.col(name).fill_null("00") for name in ("hour", "minute", "second")]
    fraction = pl.col("fraction").fill_null("0")
    local_time = pl.format("{}-{}-{} {}:{}:{}.{}", "year", "month", "day", *clock, fraction)
    return (
        cells.str.extract_groups(_COMPACT_TIME)
        .struct.unnest()
        .select(
            spelled=local_time + pl.col("zone").fill_null(""),
            is_compact=local_time.str.to_datetime(_ISO_FORMATS[1], strict=False).is_not_null(),
            has_hour=pl.col("hour").is_not_null(),
        )
    )


def _parse_if_all_iso(cells: pl.Series) -> pl.Series | None:
    """The times, if all cells are in one of the ISO 8601 formats that polars reads quickly."""
    for iso_format in _ISO_FORMATS:
        # The first few rows rule out a wrong format at little cost.
        if _parse_if_all_fit(cells.head(_ISO_TRIAL_ROWS), iso_format) is None:
            continue
        parsed = _parse_if_all_fit(cells, iso_format)
        if parsed is not None:
            return parsed
    return None


def _parse_if_all_fit(cells: pl.Series, time_format: str) -> pl.Series | None:
    def parse(some: pl.Series) -> pl.Series:
        parsed = some.str.to_datetime(time_format, strict=False, time_unit="us")
        return parsed.dt.replace_time_zone(None)

    parsed = by_slices(parse, cells)
    # polars would read 14-03-21 as a day in the year 14.
    if parsed.null_count() > cells.null_count() or (parsed < datetime(_FIRST_YEAR, 1, 1)).any():
        return None
    return parsed


def _parse_localised_numbers(cells: pl.Series) -> pl.Series:
    """Read numbers that may have a decimal comma or thousands separators. Other cells are null."""
    plain = cells.str.replace(r"^(\d+),(\d+)$", "$1.$2")
    has_thousands = cells.str.contains(r"^\d{1,3}([ ,.]\d{3}){2,}$").fill_null(False)
    if has_thousands.any():
        plain = cells.str.replace_all(r"\D", "").zip_with(has_thousands, plain)
    return plain.cast(pl.Float64, strict=False)


def _times_from_numbers(column: Column, numbers: pl.Series, latest: datetime | None) -> pl.Series:
    """Read numbers in the unit that the user gave, or else in the one that their size suggests."""
    unit = column.origin.options.time_unit
    if unit is not None:
        return _times_in_unit(numbers, unit)
    if numbers.count() and numbers.is_between(_SPREADSHEET_DAY_1970, _SPREADSHEET_DAY_2099).all():
        column.note(
            "read as a spreadsheet's day numbers. If that is wrong, give the unit with --time-unit."
        )
        parsed = _times_in_unit(numbers, "days")
    else:
        parsed = _likely_unix_times(numbers)
    column.refuse_where(
        parsed.is_null() & numbers.is_not_null(),
        "is a number that does not look like a date or a Unix time. Correct it, or give its unit "
        "with --time-unit s, ms, us, ns or days.",
    )
    is_implausible = _is_implausible(parsed, latest)
    if 2 * is_implausible.sum() > parsed.count():
        guess = parsed[cast(int, is_implausible.arg_max())]
        column.refuse_where(
            is_implausible,
            f"would be a time in {guess.year}, so it may be no count of time at all. Write it like "
            "2024-01-31 18:30, or if that year is right, give its unit with --time-unit s, ms, "
            "us, ns or days.",
            is_ambiguous=True,
        )
    return parsed


def _times_in_unit(numbers: pl.Series, unit: str) -> pl.Series:
    number = pl.col("number")
    if unit == "days":
        microseconds = (number - _SPREADSHEET_DAY_1970) * _MICROSECONDS_PER_UNIT[unit]
        # A spreadsheet's fraction of a day is accurate only to the millisecond.
        microseconds = (microseconds / 1e3).round() * 1e3
    else:
        microseconds = number * _MICROSECONDS_PER_UNIT[unit]
    in_range = pl.when(microseconds.abs() < _MAX_MICROSECONDS).then(microseconds)
    return _evaluate_as_times(numbers, in_range)


def _likely_unix_times(numbers: pl.Series) -> pl.Series:
    """Read each number in the unit that makes it a likely Unix time. Null if no unit does."""
    readings = []
    for unit in _UNIX_UNITS:
        microseconds = pl.col("number") * _MICROSECONDS_PER_UNIT[unit]
        is_likely = microseconds.is_between(*_LIKELY_UNIX_MICROSECONDS)
        readings.append(pl.when(is_likely).then(microseconds))
    return _evaluate_as_times(numbers, pl.coalesce(readings))


def _evaluate_as_times(numbers: pl.Series, microseconds: pl.Expr) -> pl.Series:
    """Compute `microseconds` since 1970, an expression that calls these numbers "number"."""
    time = microseconds.round().cast(pl.Int64).cast(TIME_TYPE)
    return by_slices(lambda some: some.to_frame("number").select(time).to_series(), numbers)
