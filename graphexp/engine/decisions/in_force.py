"""The decisions that are in force: by target, by account, and by when they run out."""

import heapq
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from graphexp.engine.decisions.table import DecisionRow, Target


class DecisionsInForce:
    def __init__(self, rows: Iterable[DecisionRow]) -> None:
        self.by_target: dict[Target, DecisionRow] = {}
        self.of_reviews: dict[int, dict[int, DecisionRow]] = {}
        """By account, and then by review."""
        self._expiries: list[tuple[float, Target]] = []
        for row in rows:
            self.put((row.kind, row.target), row)

    def put(self, target: Target, row: DecisionRow | None) -> None:
        """Replace a target's decision, or with None end it."""
        earlier = self.by_target.pop(target, None)
        if earlier and earlier.account is not None:
            del self.of_reviews[earlier.account][earlier.target]
            if not self.of_reviews[earlier.account]:
                del self.of_reviews[earlier.account]
        if row is None:
            return
        self.by_target[target] = row
        if row.account is not None:
            self.of_reviews.setdefault(row.account, {})[row.target] = row
        if row.expires is not None:
            heapq.heappush(self._expiries, (row.expires, target))

    @contextmanager
    def keeping_expiries(self) -> Iterator[None]:
        """For a block that ends with the decisions that it began with. Each `put` adds an entry."""
        kept = list(self._expiries)
        try:
            yield
        finally:
            self._expiries = kept

    def next_to_expire(self) -> tuple[float, DecisionRow | None]:
        """Return the time and the decision, or infinity and None."""
        while self._expiries:
            time, target = self._expiries[0]
            row = self.by_target.get(target)
            if row and row.expires == time:
                return time, row
            heapq.heappop(self._expiries)
        return math.inf, None

    def class_of(self, account: int) -> bool | None:
        """Whether an account is decided as spam. Its own decision counts before its reviews'."""
        if row := self.by_target.get(("reviewer", account)):
            return row.spam
        if account not in self.of_reviews:
            return None
        return any(row.spam for row in self.of_reviews[account].values())

    def for_spam_on(self, account: int) -> list[DecisionRow]:
        """Return the decisions for spam on an account and on its reviews."""
        own = self.by_target.get(("reviewer", account))
        rows = [*self.of_reviews.get(account, {}).values(), *([own] if own else [])]
        return [row for row in rows if row.spam]
