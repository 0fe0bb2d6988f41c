"""Tells what has been decided, on the live graph or in a snapshot."""

from collections import Counter
from itertools import islice

from graphexp.common.authors import is_undoing
from graphexp.common.terms import REVIEW, REVIEWER
from graphexp.engine.decisions.actions import (
    ACTIONS_PER_PAGE,
    MOST_TARGETS,
    ActionSummary,
    Named,
    TargetHistory,
    outcome_of,
)
from graphexp.engine.decisions.history import Action
from graphexp.engine.decisions.standings import standings_of
from graphexp.engine.decisions.table import DecisionRow, Target
from graphexp.engine.explainers.base import BaseExplainer
from graphexp.engine.explainers.live import LiveExplainer
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.previews import ids_around
from graphexp.errors import NotFoundError


class Histories:
    """It is valid until the next event."""

    def __init__(self, explainer: BaseExplainer) -> None:
        self._snapshot = explainer.snapshot
        self._live = explainer.live if isinstance(explainer, LiveExplainer) else None
        self._standings = self._live.standings if self._live else standings_of(self._snapshot)
        self._history = self._standings.history

    def of_targets(self, targets: Named) -> list[TargetHistory]:
        return self._describe({(kind, id_digest(name)): name for kind, name in targets})

    def of_action(self, action: Action) -> tuple[ActionSummary, list[TargetHistory]]:
        """Return an action with its first `MOST_TARGETS` targets."""
        rows, _size = self._history.of_action(action, MOST_TARGETS)
        if not rows:
            raise NotFoundError("The graph has no such decisions. Look for them under Decisions.")
        ids = {(row.kind, row.target): self._id_in(row) for row in rows}
        return self._summarise(action), self._describe(ids)

    def actions(self, page: int, touching: Named | None) -> tuple[list[ActionSummary], bool]:
        """Return a page of actions, the newest first, and whether there are more."""
        actions = self._history.actions()
        if touching is not None:
            found = self._history.on_targets([(kind, id_digest(name)) for kind, name in touching])
            own = {Action.of(row) for rows in found.values() for row in rows}
            actions = iter(sorted(filter(None, own), key=lambda each: (-each.time, each.by)))
        first = (page - 1) * ACTIONS_PER_PAGE
        listed = list(islice(actions, first, first + ACTIONS_PER_PAGE))
        return list(map(self._summarise, listed)), next(actions, None) is not None

    def _summarise(self, action: Action) -> ActionSummary:
        rows, size = self._history.of_action(action, MOST_TARGETS)
        outcomes: Counter[str] = Counter()
        if size <= MOST_TARGETS and not is_undoing(action.by):
            histories = self._history.on_targets({(row.kind, row.target) for row in rows})
            outcomes.update(outcome_of(action, each) for each in histories.values())
        counts = Counter((row.kind, row.spam) for row in rows)
        first, first_id = rows[0], self._id_in(rows[0])
        has_one_reason = not is_undoing(action.by) and len({row.reason for row in rows}) == 1
        return ActionSummary(
            action=action,
            size=size,
            counts=[(kind, spam, count) for (kind, spam), count in counts.most_common()],
            reason=first.reason if has_one_reason else "",
            example=(first.kind, first_id if self._find(first.kind, first_id) is not None else ""),
            outcomes=outcomes,
        )

    def _describe(self, ids: dict[Target, str]) -> list[TargetHistory]:
        nodes = {target: self._find(target[0], name) for target, name in ids.items()}
        accounts = {
            target: (REVIEWER, id_digest(ids_around(self._live, node)[1]))
            for target, node in nodes.items()
            if self._live and target[0] == REVIEW and node is not None
        }
        rows = self._history.on_targets({*ids, *accounts.values()})
        return [
            TargetHistory(
                kind=target[0],
                id=name,
                is_present=nodes[target] is not None,
                rows=rows[target],
                is_in_force=target in self._standings.decisions,
                account_rows=rows[accounts[target]] if target in accounts else [],
            )
            for target, name in ids.items()
        ]

    def _id_in(self, row: DecisionRow) -> str:
        """A review that a snapshot has as removed may have been reinstated since."""
        in_force = self._standings.decisions.get((row.kind, row.target), row)
        return row.target_id or in_force.target_id or ""

    def _find(self, kind: str, node_id: str) -> int | None:
        """Return the node, if the graph has it now."""
        if not node_id or kind not in self._snapshot.kinds:
            return None
        try:
            return (self._live or self._snapshot).find(node_id, kind)
        except NotFoundError:
            return None
