"""The history of a target and of an action, as a worker tells it, and what an undo restores."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple, Self

from graphexp.common.authors import is_undoing
from graphexp.engine.decisions.history import Action
from graphexp.engine.decisions.table import DecisionRow

MOST_TARGETS = 5000
"""Of one preview or undo. A worker answers nothing else while it tries them."""
ACTIONS_PER_PAGE = 20

Named = Sequence[tuple[str, str]]
"""Targets, each by its kind and its id. A link's id is its hash, if links are hashed."""
Said = tuple[bool | None, str, float | None]
"""A decision's `spam`, `reason` and `expires`."""
WITHDRAWN: Said = (None, "", None)


class Outcome(StrEnum):
    """What has become of an action on one of its targets."""

    IS_LAST = "last"
    UNDONE = "undone"
    DECIDED_AGAIN = "again"


def said_by(row: DecisionRow | None) -> Said:
    """A withdrawal says the same as no decision at all."""
    return WITHDRAWN if row is None or row.spam is None else (row.spam, row.reason, row.expires)


def not_undone(rows: Sequence[DecisionRow]) -> list[DecisionRow]:
    """Return a target's decisions without those that were undone, and without their undos."""
    kept: list[DecisionRow] = []
    for row in rows:
        before = kept[-2] if len(kept) > 1 else None
        if kept and Action.of(row) and Action.of(row) == Action.of(kept[-1]):
            kept[-1] = row
        elif kept and is_undoing(row.by) and said_by(row) == said_by(before):
            kept.pop()
        else:
            kept.append(row)
    return kept


def outcome_of(action: Action, rows: Sequence[DecisionRow]) -> Outcome:
    """`rows` are all the decisions on one of its targets."""
    actions = [Action.of(row) for row in not_undone(rows)]
    if action not in actions:
        return Outcome.UNDONE
    return Outcome.IS_LAST if action == actions[-1] else Outcome.DECIDED_AGAIN


class TargetHistory(NamedTuple):
    kind: str
    id: str
    """Empty for a removed review whose id the graph no longer has."""
    is_present: bool
    rows: list[DecisionRow]
    """Its decisions, the oldest first."""
    is_in_force: bool
    """Whether the last of those counts."""
    account_rows: list[DecisionRow]
    """For a review, the decisions on its account."""

    @classmethod
    def from_json(cls, fields: list[Any]) -> Self:
        read = cls(*fields)
        return read._replace(
            rows=list(map(DecisionRow._make, read.rows)),
            account_rows=list(map(DecisionRow._make, read.account_rows)),
        )

    @property
    def last(self) -> DecisionRow | None:
        return self.rows[-1] if self.rows else None

    @property
    def before_last(self) -> DecisionRow | None:
        """What an undo restores."""
        kept = not_undone(self.rows)
        return kept[-2] if len(kept) > 1 else None

    def without(self, action: Action) -> Self:
        """The same as it was before an action, of which a part may have been taken already."""
        return self._replace(
            rows=[row for row in self.rows if Action.of(row) != action],
            account_rows=[row for row in self.account_rows if Action.of(row) != action],
        )


class ActionSummary(NamedTuple):
    """Of an action with more than `MOST_TARGETS` decisions, only `size` counts them all."""

    action: Action
    size: int
    counts: list[tuple[str, bool | None, int]]
    """By kind of target and by `spam`, the number of its decisions."""
    reason: str
    """Empty unless all have the same, and for an undo, which only brings earlier ones back."""
    example: tuple[str, str]
    """The kind and the id of its first target. The id is empty if the graph lacks it."""
    outcomes: dict[str, int]
    """The number of its targets with each `Outcome`. Empty for an undo, or if they are too many."""

    @classmethod
    def from_json(cls, fields: list[Any]) -> Self:
        read = cls(*fields)
        return read._replace(action=Action(*read.action))

    @property
    def can_be_undone(self) -> bool:
        return Outcome.IS_LAST in self.outcomes
