"""Dates and times in the usual spellings, as UTC without a zone."""

import re
from datetime import date

import polars as pl

from graphexp.inputs.tables import values
from graphexp.inputs.tables.table import Column

_TIME = pl.Datetime("us")
_MICROS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3, "days": 86_400e6}
# Unix time from 1973 to 2099. In this range no number could be in two units.
_UNIX_MICROS = (1e14, 4.1e15)
_SERIAL_DAYS = (25_569, 73_050)  # 1970 to 2099, as a spreadsheet counts days.
_YEARS = (1000, 9999)
_ISO_FORMATS = ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.fZ")
_CLOCK = (
    r"(?:t|\bat |\b)(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?<half>[ap])\.?m\.?)?\s*(?:z|utc|gmt)?"
    r"(?:(?<sign>[-+])(?<zone_hour>\d\d?):?(?<zone_minute>\d\d)?)?"
)
_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
# Weekdays, ordinal endings, and the characters for year, month and day in East Asian dates.
_FILLER = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|(?<=\d)(st|nd|rd|th)\b|\bof\b"
    r"|[\u5e74\u6708\u65e5\ub144\uc6d4\uc77c]"
)
_CENTURY_PIVOT = 69  # As in POSIX: 68 is 2068, and 69 is 1969.


def times(column: Column) -> pl.Series:
    """Microsecond times, null where missing. A time without a zone is taken as UTC."""
    cells = column.cells
    if isinstance(cells.dtype, pl.Datetime) and cells.dtype.time_zone:
        cells = cells.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if cells.dtype in (pl.Date, pl.Datetime):
        return cells.cast(_TIME)
    cells = values.present(values.text(column))
    if (quick := _from_iso(cells)) is not None:
        return quick
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        cells = cells.str.normalize("NFKC")
        grouped = cells.str.contains(r"^\d{1,3}([ ,.]\d{3}){2,}$").fill_null(False)
        plain = cells.str.replace(r"^(\d+),(\d+)$", "$1.$2")
        if grouped.any():
            plain = cells.str.replace_all(r"\D", "").zip_with(grouped, plain)
        numbers = plain.cast(pl.Float64, strict=False)
    parsed = _from_numbers(column, numbers)
    if numbers.null_count() > cells.null_count():
        parsed = parsed.fill_null(_from_words(column, cells.set(numbers.is_not_null(), None)))
    column.refuse(
        cells.is_not_null() & ~parsed.dt.year().is_between(*_YEARS).fill_null(False),
        "is not a date. Write it like 2024-01-31, or leave the cell empty.",
    )
    return parsed


def _from_iso(cells: pl.Series) -> pl.Series | None:
    """The column, if all of it is in one of the ISO 8601 spellings that polars reads quickly."""
    for spelling in _ISO_FORMATS:
        for part in (cells.head(100), cells):
            parsed = part.str.to_datetime(spelling, strict=False, time_unit="us")
            parsed = parsed.dt.replace_time_zone(None)
            if parsed.null_count() > part.null_count() or (parsed.dt.year() < _YEARS[0]).any():
                break
        else:
            return parsed
    return None


def _from_numbers(column: Column, numbers: pl.Series) -> pl.Series:
    number, unit = pl.col("number"), column.origin.options.time_unit
    frame = numbers.to_frame("number")
    if unit is None and numbers.is_between(*_SERIAL_DAYS).all() and numbers.count():
        column.note("read as a spreadsheet's day numbers; --time-unit names another unit.")
        unit = "days"
    if unit is not None:
        micros = (number - (_SERIAL_DAYS[0] if unit == "days" else 0)) * _MICROS[unit]
        if unit == "days":
            micros = (micros / 1e3).round() * 1e3  # A day's fraction is no finer than this.
        micros = pl.when(micros.abs() < 2e17).then(micros)
        return frame.select(micros.round().cast(pl.Int64).cast(_TIME)).to_series()
    scaled = (number * _MICROS[unit] for unit in ("s", "ms", "us", "ns"))
    unix = pl.coalesce(pl.when(it.is_between(*_UNIX_MICROS)).then(it) for it in scaled)
    parsed = frame.select(unix.round().cast(pl.Int64).cast(_TIME)).to_series()
    if parsed.null_count() > numbers.null_count():
        digits = numbers.cast(pl.String).str.strip_suffix(".0")
        for pattern, spelling in ((r"\d{6}", "%Y%m%d"), (r"\d{12}", "%Y%m%d%H%M%S")):
            compact = digits.str.extract(rf"^((?:19|20){pattern})$")
            parsed = parsed.fill_null(
                compact.str.to_datetime(spelling, strict=False, time_unit="us")
            )
    column.refuse(
        parsed.is_null() & numbers.is_not_null(),
        "is no date in Unix seconds or milliseconds. Correct it, or give its unit with "
        "--time-unit s, ms, us, ns or days.",
    )
    return parsed


def _from_words(column: Column, cells: pl.Series) -> pl.Series:
    """Days are few, so Python reads each distinct one; polars reads the time of day."""
    cells = cells.str.to_lowercase()
    days = _days(column, cells.str.replace(_CLOCK, " ")).cast(_TIME)
    if not cells.str.contains(":", literal=True).any():
        return days
    hour, minute, second, zone_hour, zone_minute = (
        pl.col(name).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    half = pl.col("half")
    valid = (hour <= pl.when(half.is_null()).then(24).otherwise(12)) & (minute < 60) & (second < 61)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    zone = (zone_hour * 60 + zone_minute) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    micros = pl.when(valid).then(((hour * 60 + minute - zone) * 60 + second) * 1e6)
    clocks = cells.str.extract_groups(_CLOCK).struct.unnest()
    return days + clocks.select(micros.round().cast(pl.Int64).cast(pl.Duration("us"))).to_series()


def _days(column: Column, cells: pl.Series) -> pl.Series:
    """The days under the one order of day, month and year that fits the whole column."""
    distinct = cells.unique().drop_nulls()
    parts = [re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", cell)) for cell in distinct]
    given = column.origin.options.implied("date_order")
    readings = {
        order: pl.Series([_day(it, order) for it in parts], dtype=pl.Date)
        for order in ([given] if given else ["mdy", "dmy", "ymd"])
    }
    fewest = min(days.null_count() for days in readings.values())
    (order, best), *rivals = [it for it in readings.items() if it[1].null_count() == fewest]
    for rival, days in rivals:
        column.refuse(
            cells.is_in(distinct.filter(best != days).implode()) & (fewest == 0),
            f"is ambiguous: it may have the {_FIRST[order]} or the {_FIRST[rival]} first. "
            f"Give --date-order {order} or --date-order {rival}.",
        )
    if not rivals:
        if fewest:
            problem = f"is not a date with the {_FIRST[order]} first, as this column's are. "
            unread = cells.is_in(distinct.filter(best.is_null()).implode())
            column.refuse(unread, problem + "Correct it, or check --date-order.")
        if not given:
            column.note(f"dates have the {_FIRST[order]} first.")
    return cells.replace_strict(distinct, best, default=None, return_dtype=pl.Date)


_FIRST = {"mdy": "month", "dmy": "day", "ymd": "year"}


def _day(parts: list[str], order: str) -> date | None:
    if len(parts) != 3:
        return None
    named = [at for at, part in enumerate(parts) if not part.isdecimal()]
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif named:
        order = "mdy" if named == [0] else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    if not month.isdecimal():
        starts = (at for at, it in enumerate(_MONTHS, 1) if len(month) > 2 and it.startswith(month))
        month = str(next(starts, 0))
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_PIVOT else 1900
        return date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None
