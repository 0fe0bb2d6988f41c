"""Turns what a moderator asks for into decisions, previews those, and takes them."""

import time
from collections import defaultdict
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

import xxhash

from graphexp.common.authors import is_undoing
from graphexp.common.events import MAX_EVENTS_PER_REQUEST
from graphexp.engine.decisions.actions import (
    MOST_TARGETS,
    Named,
    Outcome,
    Said,
    TargetHistory,
    outcome_of,
    said_by,
)
from graphexp.engine.decisions.effects import Effects
from graphexp.engine.decisions.history import Action
from graphexp.engine.decisions.table import DecisionRow
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.ledger import Ledger
from graphexp.errors import InputError, SnapshotError
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import ingesting, snapshots
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.moderation import histories

_MOST_SECONDS_TO_SETTLE = 5


class Ruling(NamedTuple):
    """The same decision on each of some targets."""

    targets: Named
    said: Said


class Undo(NamedTuple):
    action: Action


class Spared(StrEnum):
    """Why a plan leaves a target alone."""

    ALREADY_SO = "already so"
    ABSENT = "absent"
    DECIDED_AGAIN = "decided again"
    FORGOTTEN = "forgotten"


class Step(NamedTuple):
    target: TargetHistory
    decision: pb.Decision


class Plan(NamedTuple):
    steps: list[Step]
    spared: dict[Spared, list[TargetHistory]]

    @property
    def fingerprint(self) -> str:
        """It changes when anyone decides on a target of the steps, or on the account of one."""
        seen = [
            (target.kind, target.id, _last_of(target.rows), _last_of(target.account_rows))
            for target, _decision in self.steps
        ]
        return xxhash.xxh3_128_hexdigest(ascii(seen).encode())


class Taken(NamedTuple):
    position: int
    """By which the verdicts have followed."""
    overtaken: int
    """The number of steps that were left out, since someone else had just decided."""


async def plan(backend: Backend, wish: Ruling | Undo, action: Action, call: Call) -> Plan:
    """Plan a new action, by all that the log holds now. What it has taken already is overlooked."""
    position = (await backend.require_live().refresh()).position
    if isinstance(wish, Undo):
        return await _plan_undo(backend, wish.action, action, position, call)
    targets = _cleaned(backend, wish)
    planned = Plan([], defaultdict(list))
    for found in await histories.of_targets(backend, targets, call, position):
        target = found.without(action)
        if not (target.is_present or target.rows):
            planned.spared[Spared.ABSENT].append(target)
        elif said_by(target.last) == wish.said:
            planned.spared[Spared.ALREADY_SO].append(target)
        else:
            planned.steps.append(_step(target, wish.said, action))
    return planned


async def preview(backend: Backend, planned: Plan, call: Call) -> Effects:
    now = time.time()
    decisions = [
        (each.kind, each.target_id, each.spam if _counts_at(each, now) else None)
        for _target, each in planned.steps
    ]
    return Effects.from_json(await histories.ask(backend, "preview", call, decisions=decisions))


async def take(backend: Backend, planned: Plan, call: Call) -> Taken:
    """Ingest the decisions, and wait for the verdicts. It is safe to repeat."""
    pairs = [
        (decision, target.last.to_proto() if target.last else None)
        for target, decision in planned.steps
    ]
    position = overtaken = 0
    for start in range(0, len(pairs), MAX_EVENTS_PER_REQUEST):
        some = pairs[start : start + MAX_EVENTS_PER_REQUEST]
        receipt = await ingesting.replace_decisions(backend, some, call)
        for rejection in receipt.rejected:
            if rejection.reason != ingesting.OVERTAKEN:
                raise InputError(rejection.reason)
        position, overtaken = receipt.position, overtaken + len(receipt.rejected)
    await snapshots.get_snapshot(backend, pb.GetSnapshotRequest(min_position=position), call)
    live, give_up_at = backend.require_live(), time.monotonic() + _MOST_SECONDS_TO_SETTLE
    while (head := await live.refresh()).is_unsettled and time.monotonic() < give_up_at:
        await live.wait_for_news(head.published)
    return Taken(head.published, overtaken)


def _cleaned(backend: Backend, ruling: Ruling) -> Named:
    """Check a ruling, and return its targets as the graph has them."""
    if not ruling.targets:
        raise InputError("Nothing is chosen to decide on. Go back, and tick at least one.")
    if len(ruling.targets) > MOST_TARGETS:
        raise InputError(
            f"These are {len(ruling.targets):,} targets. Go back, and choose at most "
            f"{MOST_TARGETS:,} at a time."
        )
    admission, (spam, reason, expires) = backend.require_live().admission, ruling.said
    targets = []
    for kind, name in ruling.targets:
        decision = pb.Decision(kind=kind, target_id=name, spam=spam, reason=reason, expires=expires)
        admission.clean_decision(decision)
        targets.append((decision.kind, decision.target_id))
    return targets


async def _plan_undo(
    backend: Backend, undone: Action, action: Action, position: int, call: Call
) -> Plan:
    summary, targets = await histories.of_action(backend, undone, call, position)
    if summary.size > MOST_TARGETS or is_undoing(undone.by):
        raise InputError(
            f"An undo cannot be undone, nor can over {MOST_TARGETS:,} decisions at once. Decide "
            "on the targets again."
        )
    planned = Plan([], defaultdict(list))
    lost = [row for each in targets for row in each.rows if not each.id and row.position]
    ids = await backend.on_disk(_ids_in_ledger, Ledger(backend.snapshots.path), undone, lost)
    for found in targets:
        target = found.without(action)._replace(id=found.id or ids.get(found.rows[0].target, ""))
        outcome = outcome_of(undone, target.rows)
        if outcome == Outcome.UNDONE:
            planned.spared[Spared.ALREADY_SO].append(target)
        elif outcome == Outcome.DECIDED_AGAIN:
            planned.spared[Spared.DECIDED_AGAIN].append(target)
        elif not target.id or target.kind not in backend.snapshot.kinds:
            planned.spared[Spared.FORGOTTEN].append(target)
        else:
            planned.steps.append(_step(target, said_by(target.before_last), action))
    return planned


def _ids_in_ledger(ledger: Ledger, action: Action, rows: list[DecisionRow]) -> dict[int, str]:
    """A snapshot has only digests of removed reviews. Their events have the ids, until `clean`."""
    positions = [row.position for row in rows if Action.of(row) == action]
    ids: list[str] = []
    if positions:
        with suppress(SnapshotError):
            for events in ledger.events_between(min(positions) - 1, max(positions)):
                ids += (event.decision.target_id for event in events)
    return {id_digest(each): each for each in ids}


def _step(target: TargetHistory, said: Said, action: Action) -> Step:
    spam, reason, expires = said
    decision = pb.Decision(
        kind=target.kind,
        target_id=target.id,
        spam=spam,
        reason=reason,
        by=action.by,
        time=action.time,
        expires=expires,
    )
    return Step(target, decision)


def _counts_at(decision: pb.Decision, now: float) -> bool:
    has_expired = decision.HasField("expires") and decision.expires <= now
    return decision.HasField("spam") and not has_expired


def _last_of(rows: list[DecisionRow]) -> tuple[object, ...]:
    """A compaction changes nothing of this."""
    return (said_by(rows[-1]), rows[-1].by, rows[-1].time) if rows else ()
