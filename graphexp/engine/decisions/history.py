"""Every decision that a graph has had: those in its snapshot's table, and those of events since."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from graphexp.engine.decisions.table import DecisionRow, Target

if TYPE_CHECKING:
    import polars as pl


class Action(NamedTuple):
    """Names the decisions that were made together, since those share these two fields."""

    by: str
    time: float

    @classmethod
    def of(cls, row: DecisionRow) -> Self | None:
        """One from a table without times is part of none."""
        return None if row.time is None or row.time_is_assumed else cls(row.by, row.time)


class DecisionHistory:
    """All its lists of decisions have the oldest first."""

    def __init__(self, table: "pl.DataFrame | None") -> None:
        self._table = table
        self._later: dict[Target, list[DecisionRow]] = {}
        self._later_actions: dict[Action, list[DecisionRow]] = {}

    def add(self, row: DecisionRow) -> None:
        self._later.setdefault((row.kind, row.target), []).append(row)
        if action := Action.of(row):
            self._later_actions.setdefault(action, []).append(row)

    def on_targets(self, targets: Collection[Target]) -> dict[Target, list[DecisionRow]]:
        found: dict[Target, list[DecisionRow]] = {target: [] for target in targets}
        if self._table is not None:
            digests = np.array([digest for _kind, digest in found], np.uint64)
            is_wanted = np.isin(self._table["target"].to_numpy(), digests)
            for row in map(DecisionRow._make, self._table.filter(is_wanted).iter_rows()):
                if (row.kind, row.target) in found:
                    found[row.kind, row.target].append(row)
        return {target: rows + self._later.get(target, []) for target, rows in found.items()}

    def of_action(self, action: Action, most: int) -> tuple[list[DecisionRow], int]:
        """Return its first decisions, and the number of all."""
        rows = self._later_actions.get(action, [])
        count = len(rows)
        if self._table is not None:
            stored = self._table.filter(time=action.time, by=action.by, time_is_assumed=False)
            rows = [*map(DecisionRow._make, stored.head(most).iter_rows()), *rows]
            count += stored.height
        return rows[:most], count

    def actions(self) -> Iterator[Action]:
        """Yield each once, the newest first."""
        yield from reversed(self._later_actions)
        if self._table is not None:
            stored = map(Action._make, self._stored_actions.iter_rows())
            yield from (action for action in stored if action not in self._later_actions)

    @cached_property
    def _stored_actions(self) -> "pl.DataFrame":
        assert self._table is not None
        dated = self._table.filter(time_is_assumed=False).select(Action._fields).drop_nulls()
        return dated.reverse().unique(maintain_order=True)
