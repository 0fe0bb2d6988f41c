"""Reads tokens, certificates and passwords again when their files change."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from prometheus_client import Gauge

from graphexp.errors import InputError
from graphexp.runtime.daemon.logs import log

T = TypeVar("T")

_POLL_SECONDS = 0.5
_REFUSED = Gauge(
    "graphexp_secret_refused",
    "1 while a changed file is unusable, so that the earlier one still applies.",
    ["secret"],
)


class WatchedFiles(Generic[T]):
    """What some files hold. An unusable change is logged, and leaves `current` as it was.

    Args:
        name: What the files are, for the log and the metric.
        paths: The files. They may be replaced, rewritten, or reached through links that move.
        load: Reads them, or raises an `InputError`. At first, that error reaches the caller.
    """

    def __init__(self, name: str, paths: Sequence[Path], load: Callable[[], T]) -> None:
        self._name, self._paths, self._load = name, paths, load
        self._loaded = self._contents()
        self.current = load()
        _REFUSED.labels(name).set(0)
        if all(path.is_file() for path in paths):
            threading.Thread(target=self._watch, name=name, daemon=True).start()

    def _watch(self) -> None:
        previous = self._loaded
        while True:
            time.sleep(_POLL_SECONDS)
            contents = self._contents()
            # A change must last from one look to the next, since it may be only half written.
            if contents == previous and contents != self._loaded:
                self._loaded = contents
                self._reload()
            previous = contents

    def _reload(self) -> None:
        try:
            self.current = self._load()
        except InputError as error:
            _REFUSED.labels(self._name).set(1)
            log(logging.ERROR, "secret refused", secret=self._name, reason=str(error))
        else:
            _REFUSED.labels(self._name).set(0)
            log(logging.INFO, "secret reloaded", secret=self._name)

    def _contents(self) -> list[bytes | None]:
        return [_read_if_possible(path) for path in self._paths]


def _read_if_possible(path: Path) -> bytes | None:
    """A pipe is left alone, since it can be read only once."""
    try:
        return path.read_bytes() if path.is_file() else None
    except OSError:
        return None
