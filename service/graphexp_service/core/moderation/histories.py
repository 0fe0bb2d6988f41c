"""Asks a worker what has been decided, and reads which verdicts an action changed."""

import asyncio
import json
import math
from typing import Any, NamedTuple

from graphexp.engine.decisions.actions import ActionSummary, Named, TargetHistory
from graphexp.engine.decisions.effects import ChangedReviews, Effects
from graphexp.engine.decisions.history import Action
from graphexp.errors import InputError, PositionError
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.explaining import look_up

_MOST_POSITIONS_TO_SETTLE = 100_000


class Actions(NamedTuple):
    summaries: list[ActionSummary]
    """The newest comes first."""
    page: int
    has_more: bool


async def ask(
    backend: Backend, lookup: str, call: Call, min_position: int = 0, **arguments: object
) -> Any:
    if not backend.snapshot.is_review_network:
        raise InputError("This graph is no review network, so nothing is decided in it.")
    answer = await look_up(backend, lookup, arguments, call, min_position)
    return await asyncio.to_thread(json.loads, answer)


async def of_targets(
    backend: Backend, targets: Named, call: Call, min_position: int = 0
) -> list[TargetHistory]:
    found = await ask(backend, "histories", call, min_position, targets=targets)
    return list(map(TargetHistory.from_json, found))


async def of_action(
    backend: Backend, action: Action, call: Call, min_position: int = 0
) -> tuple[ActionSummary, list[TargetHistory]]:
    summary, targets = await ask(backend, "action", call, min_position, **action._asdict())
    return ActionSummary.from_json(summary), list(map(TargetHistory.from_json, targets))


async def actions(
    backend: Backend, call: Call, *, page: int = 1, touching: Named | None = None
) -> Actions:
    """Return a page of all actions, or of those with a decision on any of some targets."""
    summaries, has_more = await ask(backend, "actions", call, page=page, touching=touching)
    return Actions(list(map(ActionSummary.from_json, summaries)), page, has_more)


async def effects_of(
    backend: Backend, action: Action, targets: list[TargetHistory], through: int, call: Call
) -> Effects | None:
    """Return the verdicts that an action had changed by a position. None if they have expired."""
    live = backend.require_live()
    spans = {(each.kind, each.id): _positions_while_last(action, each) for each in targets}
    position = max(min(first for first, _end in spans.values()) - 1, 0)
    through = min(through, position + _MOST_POSITIONS_TO_SETTLE)
    changes = []
    while position < through:
        try:
            page = await live.changes_after(position, 0)
        except PositionError:
            return None
        for change in page.changes:
            first, end = spans.get((change.cause_kind, change.cause_id), (0, 0))
            if change.cause == "decision" and first <= change.position < min(end, through + 1):
                changes.append((change.review_id, change.flagged))
        if page.position <= position:
            break
        position = page.position
    named = [(each.kind, each.id) for each in targets if each.is_present]
    groups = await ask(backend, "grouped_changes", call, changes=changes, targets=named)
    return Effects(list(map(ChangedReviews._make, groups)), links=[], is_settled=True)


def _positions_while_last(action: Action, target: TargetHistory) -> tuple[int, float]:
    """Return that of the action's decision on a target, and that of the next one after it."""
    own = [row.position for row in target.rows if Action.of(row) == action]
    later = (row.position for row in target.rows if row.position > own[-1])
    return own[0], min(later, default=math.inf)
