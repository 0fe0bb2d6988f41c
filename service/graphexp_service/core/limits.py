"""What one service admits. Each refusal names its limit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from graphexp.common.options import SearchOptions
from graphexp.errors import InputError, LimitError

MAX_STREAM_ITEMS = 1024
MAX_WATCHERS = 256
"""Of health, and again of GetAudit calls: both may wait, and must not crowd out other calls."""
STREAM_WINDOW_BYTES = 4 << 20
"""Answers that one stream may have on their way. Beyond that, the service stops reading it."""


@dataclass(frozen=True)
class Limits:
    max_ids: int = 500_000
    max_message_mib: int = 16
    max_streams: int = 64
    max_explains: int = 2048
    max_audits: int = 32
    max_budget: int = 10_000_000
    result_ttl: int = 86_400

    def check_work(self, options: SearchOptions) -> None:
        if options.method == "exact" and options.budget > self.max_budget:
            raise InputError(
                f"budget is {options.budget:,}, and this service allows {self.max_budget:,} "
                "(--max-budget). Give less, or search in process."
            )

    def check_ids(self, count: int) -> None:
        if count > self.max_ids:
            raise InputError(
                f"The audit lists {count:,} ids, and this service allows {self.max_ids:,} "
                "(--max-ids). Split the list, or audit all reviews."
            )


class Gate:
    """Admits a number of things at a time, and refuses the next at once."""

    def __init__(self, most: int, what: str, flag: str) -> None:
        self.held = 0
        self._most = most
        self._refusal = f"{most:,} {what}, the limit ({flag}). Try again shortly."

    def enter(self) -> None:
        if self.held >= self._most:
            raise LimitError(self._refusal)
        self.held += 1

    def leave(self) -> None:
        self.held -= 1

    @contextmanager
    def holding(self) -> Iterator[None]:
        self.enter()
        try:
            yield
        finally:
            self.leave()
