"""The time at which a review was written, as a caller may give it."""

from datetime import UTC, date, datetime
from numbers import Real

from graphexp.errors import InputError, quoted

Time = datetime | date | str | float

SECONDS_PER_MINUTE = 60
SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86_400

PERIOD_NAMES = ("day", "week", "month")
"""What an audit can give its rates by. They are in UTC, and a week starts on Monday."""
# Milliseconds that are passed as seconds land far beyond the later of these.
_EARLIEST = datetime(1900, 1, 1, tzinfo=UTC).timestamp()
_LATEST = datetime(2200, 1, 1, tzinfo=UTC).timestamp()


def unix_seconds(time: object, name: str = "time") -> float:
    """Convert a datetime, a date, ISO 8601 text or Unix seconds. No zone means UTC.

    An error calls the value `name`.
    """
    if isinstance(time, str):
        time = _parse(time, name)
    if isinstance(time, datetime):
        seconds = (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    elif isinstance(time, date):
        seconds = datetime(time.year, time.month, time.day, tzinfo=UTC).timestamp()
    elif isinstance(time, float | Real):
        seconds = float(time)
    else:
        raise InputError(
            f"{name} is a {type(time).__name__}; give a datetime, a date, ISO 8601 text or Unix "
            "seconds."
        )
    if not _EARLIEST <= seconds < _LATEST:
        raise InputError(
            f"{name} is {time}, which is not between the years 1900 and 2200. If it counts "
            "milliseconds, give seconds."
        )
    return seconds


def iso_text(seconds: float) -> str:
    """Write Unix seconds as a date if they are its start, and else with the time too."""
    text = datetime.fromtimestamp(seconds, UTC).isoformat()
    return text.removesuffix("T00:00:00+00:00").replace("+00:00", "Z")


def _parse(text: str, name: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(
            f"{name} is {quoted(text)}; give ISO 8601 text, such as 2024-05-31 or "
            "2024-05-31T18:30:00Z."
        ) from None
