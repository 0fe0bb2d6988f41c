"""What the templates of decisions call, as `deciding`: their sentences and their addresses."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from graphexp.common.authors import is_undoing
from graphexp.common.decision_words import day_text
from graphexp.common.formatting import capitalise, counted, join_with_and, shorten
from graphexp.common.terms import REVIEW, link_noun
from graphexp.engine.decisions.actions import (
    MOST_TARGETS,
    ActionSummary,
    Outcome,
    TargetHistory,
    not_undone,
)
from graphexp.engine.decisions.effects import ChangedReviews, Effects
from graphexp.engine.decisions.history import Action
from graphexp.engine.decisions.table import DecisionRow
from graphexp_service.core.moderation.plans import Plan, Spared, Step

_VERDICTS = {True: "spam", False: "genuine", None: "withdrawn"}
_OUTCOMES = {Outcome.UNDONE: "undone", Outcome.DECIDED_AGAIN: "decided again since"}
_SPARED = {
    Spared.ALREADY_SO: "already as this would leave {them}",
    Spared.ABSENT: "not in the graph",
    Spared.DECIDED_AGAIN: "someone has decided on {them} again since",
    Spared.FORGOTTEN: "the store no longer knows {them} by an id",
}


class Entry(NamedTuple):
    """One decision in a target's history."""

    row: DecisionRow
    action: Action | None
    state: str
    can_be_undone: bool


def verdict(spam: bool | None) -> str:
    return _VERDICTS[spam]


def count_kinds(targets: Iterable[TargetHistory]) -> str:
    """Returns words such as "12 reviews and 1 account"."""
    return _count(target.kind for target in targets)


def _count(kinds: Iterable[str]) -> str:
    return join_with_and([counted(n, link_noun(kind)) for kind, n in Counter(kinds).items()])


def subject_of(steps: list[Step]) -> str:
    """Names a single target, and counts several."""
    first = steps[0].target
    if len(steps) == 1 and first.is_present:
        return f"{link_noun(first.kind)} {shorten(first.id)}"
    return count_kinds(step.target for step in steps)


def spared_heading(why: Spared, targets: list[TargetHistory]) -> str:
    because = _SPARED[why].format(them="it" if len(targets) == 1 else "them")
    return f"Leaves alone {count_kinds(targets)}: {because}"


def action_text(summary: ActionSummary) -> str:
    """Returns words such as "12 reviews and 1 account decided as spam"."""
    if summary.size > MOST_TARGETS:
        return counted(summary.size, "decision")
    if is_undoing(summary.action.by):
        kinds = (kind for kind, _spam, count in summary.counts for _ in range(count))
        return f"Undo of what was decided on {_count(kinds)}"
    clauses = []
    for spam in _VERDICTS:
        parts = [counted(n, link_noun(kind)) for kind, each, n in summary.counts if each is spam]
        if parts:
            targets = join_with_and(parts)
            if spam is None:
                clauses.append(f"{targets} left without a decision")
            else:
                clauses.append(f"{targets} decided as {verdict(spam)}")
    return "; ".join(clauses)


def action_state(summary: ActionSummary) -> str:
    """Says how much of it is undone or overruled. Empty if nothing is."""
    counts = {words: summary.outcomes.get(outcome, 0) for outcome, words in _OUTCOMES.items()}
    parts = [
        words if len(summary.outcomes) == 1 else f"{count:,} {words}"
        for words, count in counts.items()
        if count
    ]
    return ", ".join(parts)


def entries_of(target: TargetHistory) -> list[Entry]:
    """Returns a target's decisions, the newest first."""
    kept = list(map(Action.of, not_undone(target.rows)))
    kept_actions, entries = set(kept), []
    next_time = 0.0
    for row in reversed(target.rows):
        action, is_undo = Action.of(row), is_undoing(row.by)
        is_last = action is not None and not is_undo and action in kept[-1:]
        if row is target.last:
            state = "stands" if target.is_in_force else "" if row.spam is None else "expired"
        elif action and not is_undo and action not in kept_actions:
            state = "undone"
        elif is_last and is_undoing(target.rows[-1].by):
            state = "restored"
        else:
            has_run_out = row.expires is not None and row.expires <= next_time
            state = "expired" if has_run_out else "" if row.spam is None else "replaced"
        next_time = row.time or next_time
        entries.append(Entry(row, action, state, can_be_undone=is_last))
    return entries


def entry_of(action: Action, target: TargetHistory) -> Entry:
    return next(entry for entry in entries_of(target) if entry.action == action)


def expiry_text(expires: float | None) -> str:
    if expires is None:
        return ""
    return f"until {day_text(expires)}{'' if expires > time.time() else ', which is past'}"


def effects_text(effects: Effects, *, is_done: bool) -> str:
    """Returns a sentence such as "3 reviews would become flagged, and 1 would stop being so."."""
    gained, lost = effects.total(flagged=True), effects.total(flagged=False)
    become, stop = ("became", "stopped") if is_done else ("would become", "would stop")
    if gained and lost:
        return f"{counted(gained, 'review')} {become} flagged, and {lost:,} {stop} being flagged."
    if gained:
        return f"{counted(gained, 'review')} {become} flagged."
    if lost:
        return f"{counted(lost, 'review')} {stop} being flagged."
    return "No verdict changed." if is_done else "No verdict would change."


def further_effects(plan: Plan, effects: Effects, *, is_undo: bool) -> list[str]:
    """Returns a line for each other thing that a moderator should know before confirming."""
    lines = []
    for incriminated, change in ((True, "become"), (False, "stop being")):
        if count := sum(link.incriminated == incriminated for link in effects.links):
            lines.append(f"{counted(count, 'link')} would {change} incriminated")
    if not is_undo and (standing := with_standing_decision(plan.steps)):
        lines.append(f"{counted(len(standing), 'standing decision')} would end")
    if opposed := against_their_account(plan.steps):
        lines.append(f"{count_kinds(opposed)} would be decided the opposite way to the account")
    absent = [each for each, _ in plan.steps if each.kind == REVIEW and not each.is_present]
    if absent:
        lines.append(f"{count_kinds(absent)} would stay out of the graph")
    if spared := [target for targets in plan.spared.values() for target in targets]:
        lines.append(f"{count_kinds(spared)} would be left alone")
    return lines


def group_heading(group: ChangedReviews) -> str:
    change = "newly flagged" if group.flagged else "no longer flagged"
    if group.are_own:
        return capitalise(f"{change}: {group.total:,} of the targets' own reviews")
    return capitalise(f"{change}: {counted(group.total, 'other review')}")


def with_standing_decision(steps: list[Step]) -> list[TargetHistory]:
    return [target for target, _decision in steps if target.is_in_force]


def without_standing_decision(steps: list[Step]) -> list[TargetHistory]:
    return [target for target, _decision in steps if not target.is_in_force]


def against_their_account(steps: list[Step]) -> list[TargetHistory]:
    """Return the reviews that would be decided the opposite way to their account."""
    return [
        target
        for target, decision in steps
        for of_account in target.account_rows[-1:]
        if decision.HasField("spam") and of_account.is_evidence and of_account.spam != decision.spam
    ]
