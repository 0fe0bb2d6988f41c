"""What one service admits. Each refusal names its limit."""

from dataclasses import dataclass
from typing import Self

from graphexp.common.options import SearchOptions
from graphexp.errors import InputError, LimitError

MAX_STREAM_ITEMS = 1024
MAX_WATCHERS = 256
"""The limit on health watches, and on each other kind of call that waits and could crowd out."""
MAX_INGESTS = 1024
MAX_WORKBOOKS = 4
"""The xlsx files that may be in the making. A long one takes a process and room on the disk."""
MAX_RUNNING_APPEALS = 2
"""Each takes a process, with the memory of a live graph."""
MAX_OPEN_APPEALS = 16
"""With those that wait for their turn."""
DRAIN_SECONDS = 20
"""How long the calls in flight may go on after a signal to stop."""
STREAM_WINDOW_BYTES = 4 << 20
"""Answers that one stream may have on their way. Beyond that, the service stops reading it."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each is a flag of graphexp-service; see docs/operations.md."""

    max_ids: int = 500_000
    max_message_mib: int = 16
    max_streams: int = 64
    max_explains: int = 2048
    max_audits: int = 32
    max_budget: int = 10_000_000
    max_redis_rows: int = 500_000
    result_ttl: int = 86_400
    max_connection_age: float = 30.0

    @property
    def max_calls(self) -> int:
        """Of all kinds together. It is above the other limits, whose refusals say more."""
        return self.max_explains + self.max_streams + MAX_INGESTS + 4 * MAX_WATCHERS

    def check_budget(self, options: SearchOptions) -> None:
        if options.method == "exact" and options.budget > self.max_budget:
            raise InputError(
                f"budget is {options.budget:,}, but this service allows {self.max_budget:,} "
                "(--max-budget). Give less, or search in process."
            )

    def check_id_count(self, count: int) -> None:
        if count > self.max_ids:
            raise InputError(
                f"The audit lists {count:,} ids, but this service allows {self.max_ids:,} "
                "(--max-ids). Split the list, or audit all reviews."
            )


class Gate:
    """Admits up to `capacity` things at a time, and refuses the next at once.

    Args:
        capacity: How many may be inside.
        what_is_inside: For the refusal, such as "streams are open".
        flag: The flag that sets the capacity, if one does.
    """

    def __init__(self, capacity: int, what_is_inside: str, flag: str | None = None) -> None:
        self.held = 0
        self._capacity = capacity
        limit = f"the limit ({flag})" if flag else "a fixed limit"
        self._refusal = f"{capacity:,} {what_is_inside}, which is {limit}. Try again shortly."

    def enter(self) -> None:
        if self.held >= self._capacity:
            raise LimitError(self._refusal)
        self.held += 1

    def leave(self) -> None:
        self.held -= 1

    def holding(self) -> Self:
        """For a `with` block, which is inside the gate."""
        return self

    __enter__ = enter

    def __exit__(self, *_: object) -> None:
        self.leave()
