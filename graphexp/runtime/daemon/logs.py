"""Logs as JSON, one object a line on stderr, so that no caller's text can forge a line."""

import json
import logging
from datetime import UTC, datetime

from graphexp.errors import GraphExpError, SnapshotError
from graphexp.runtime.job_queue.connection.failures import CommandError, DeniedError

_logger = logging.getLogger("graphexp")

is_logged = _logger.isEnabledFor
"""Whether a level is logged. A hot path asks this before it gathers an entry's fields."""


class _Formatter(logging.Formatter):
    def __init__(self, process: str) -> None:
        super().__init__()
        self._process = process

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "process": self._process,
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def start_logging(process: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(process))
    logging.basicConfig(handlers=[handler], force=True)
    _logger.setLevel(level.upper())


def log(level: int, event: str, **fields: object) -> None:
    """Log a fixed `event` name. Whatever varies, a caller's text above all, goes in `fields`."""
    _logger.log(level, event, extra={"fields": fields})


def log_failure(error: GraphExpError, **fields: object) -> None:
    """Log why Redis or the store could not be used, under an event that says what to look at."""
    if isinstance(error, DeniedError):
        level, event = logging.ERROR, "Redis denied a command"
    elif isinstance(error, CommandError):
        level, event = logging.ERROR, "Redis command failed"
    elif isinstance(error, SnapshotError):
        level, event = logging.WARNING, "store unavailable"
    else:
        level, event = logging.WARNING, "queue unavailable"
    log(level, event, reason=str(error), **fields)


def log_crash(event: str, **fields: object) -> None:
    """Log the exception being handled, with its traceback. It is a bug of ours."""
    _logger.exception(event, extra={"fields": fields})
