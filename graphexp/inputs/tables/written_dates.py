"""Reads dates as people write them, such as `3/14/21 3:09 PM` or `March 14th, 2021`.

A column has few distinct days, so Python reads each of them once. Times of day are many, so polars
reads those.
"""

import re
from datetime import date

import polars as pl

from graphexp.inputs.tables.spilling import by_slices
from graphexp.inputs.tables.table import Column

TIME_TYPE = pl.Datetime("us")

_TIME_OF_DAY = (
    r"(?:t|\bat |\b)(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?<am_or_pm>[ap])\.?m\.?)?\s*(?:z|utc|gmt)?"
    r"(?:(?<zone_sign>[-+])(?<zone_hour>\d\d?):?(?<zone_minute>\d\d)?)?"
)
# Weekdays, ordinal endings, and the characters for year, month and day in East Asian dates.
_FILLER_WORDS = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|(?<=\d)(st|nd|rd|th)\b|\bof\b"
    r"|[\u5e74\u6708\u65e5\ub144\uc6d4\uc77c]"
)
_NUMBER_OR_WORD = re.compile(r"\d+|[^\W\d_]+")
_MONTH_NAMES = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_MIN_MONTH_LETTERS = 3
_CENTURY_PIVOT = 69  # As in POSIX, the year 68 is 2068 and the year 69 is 1969.
_FIRST_PART_BY_ORDER = {"mdy": "month", "dmy": "day", "ymd": "year"}


def parse_written_times(column: Column, cells: pl.Series) -> pl.Series:
    """Read written dates as UTC, with null where a cell is not a valid date and time.

    Args:
        column: The column as it was read, for its options and for messages.
        cells: Its text, with null in the cells that are to be passed over.

    Raises:
        InputError: The order of day, month and year is ambiguous, or differs between cells.
    """
    cells = by_slices(lambda some: some.str.to_lowercase(), cells)
    days = _parse_days(column, by_slices(lambda some: some.str.replace(_TIME_OF_DAY, " "), cells))
    if not cells.str.contains(":", literal=True).any():
        return days
    return by_slices(
        lambda midnights, some: midnights + _time_since_utc_midnight(some), days, cells
    )


def _time_since_utc_midnight(cells: pl.Series) -> pl.Series:
    """Each cell's time of day less its zone's offset: 0 if it has none, and null if invalid."""

    def number(group: str) -> pl.Expr:
        return pl.col(group).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)

    hour, minute, second = number("hour"), number("minute"), number("second")
    is_24_hour_clock = pl.col("am_or_pm").is_null()
    last_hour = pl.when(is_24_hour_clock).then(24).otherwise(12)
    is_valid = (hour <= last_hour) & (minute < 60) & (second < 61)  # 60 is a leap second.

    afternoon_hours = pl.when(pl.col("am_or_pm") == "p").then(12).otherwise(0)
    hour = pl.when(is_24_hour_clock).then(hour).otherwise(hour % 12 + afternoon_hours)
    zone_sign = pl.when(pl.col("zone_sign") == "-").then(-1).otherwise(1)
    zone_minutes = (number("zone_hour") * 60 + number("zone_minute")) * zone_sign
    seconds = (hour * 60 + minute - zone_minutes) * 60 + second
    microseconds = pl.when(is_valid).then(seconds * 1e6).round().cast(pl.Int64)

    groups = cells.str.extract_groups(_TIME_OF_DAY).struct.unnest()
    return groups.select(microseconds.cast(pl.Duration("us"))).to_series()


def _parse_days(column: Column, cells: pl.Series) -> pl.Series:
    """Read the days under the one order of day, month and year that fits the whole column."""
    distinct = cells.unique().drop_nulls()

    def rows_with(is_chosen: pl.Series) -> pl.Series:
        """Turn a mask over the distinct cells into a mask over the rows."""
        return cells.is_in(distinct.filter(is_chosen).implode())

    given_order = column.origin.options.given_or_from_layout("date_order")
    orders = [given_order] if given_order else list(_FIRST_PART_BY_ORDER)
    days_by_order = _parse_in_each_order(distinct, orders)
    fewest_failures = min(days.null_count() for days in days_by_order.values())
    best_order, *tied_orders = [
        order for order in orders if days_by_order[order].null_count() == fewest_failures
    ]
    best_days = days_by_order[best_order]
    first_part = _FIRST_PART_BY_ORDER[best_order]

    if fewest_failures == 0:
        for other_order in tied_orders:
            column.refuse_where(
                rows_with(best_days != days_by_order[other_order]),
                f"is ambiguous: it may have the {first_part} or the "
                f"{_FIRST_PART_BY_ORDER[other_order]} first. "
                f"Give --date-order {best_order} or --date-order {other_order}.",
                is_ambiguous=True,
            )
        if not tied_orders and not given_order:
            column.note(f"dates have the {first_part} first.")
    elif not tied_orders:
        fits_another_order = any(
            (best_days.is_null() & days.is_not_null()).any() for days in days_by_order.values()
        )
        column.refuse_where(
            rows_with(best_days.is_null()),
            f"is not a date with the {first_part} first, which is how this column is read. "
            "Correct it, or give the right order with --date-order.",
            is_ambiguous=fits_another_order,
        )
    # Where several orders fail equally often, the order is not at fault. The cells that fail stay
    # null, for the caller to refuse.
    midnights = best_days.cast(TIME_TYPE)
    return by_slices(
        lambda some: some.replace_strict(distinct, midnights, default=None, return_dtype=TIME_TYPE),
        cells,
    )


def _parse_in_each_order(cells: pl.Series, orders: list[str]) -> dict[str, pl.Series]:
    split_cells = [_NUMBER_OR_WORD.findall(_FILLER_WORDS.sub(" ", cell)) for cell in cells]
    return {
        order: pl.Series([_parse_day(parts, order) for parts in split_cells], dtype=pl.Date)
        for order in orders
    }


def _parse_day(parts: list[str], order: str) -> date | None:
    """The day that three numbers or words name. `order` counts only if they leave it open."""
    if len(parts) != 3:
        return None
    order = _evident_order(parts) or order
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        return date(_full_year(year), _month_number(month), int(day))
    except (ValueError, OverflowError):
        return None


def _evident_order(parts: list[str]) -> str | None:
    """The order that a leading four-digit year, or the place of a month's name, shows."""
    if len(parts[0]) == 4 and parts[0].isdecimal():
        return "ymd"
    word_indexes = [index for index, part in enumerate(parts) if not part.isdecimal()]
    if not word_indexes:
        return None
    return "mdy" if word_indexes == [0] else "dmy"


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    return 2000 + year if year < _CENTURY_PIVOT else 1900 + year


def _month_number(month: str) -> int:
    """Read a month's number, its name, or the start of its name. Raises ValueError otherwise."""
    if month.isdecimal():
        return int(month)
    if len(month) >= _MIN_MONTH_LETTERS:
        for number, name in enumerate(_MONTH_NAMES, 1):
            if name.startswith(month):
                return number
    raise ValueError(f"{month} is not a month")
