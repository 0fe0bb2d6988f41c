"""Ingest and IngestStream. An event is acknowledged once it is in the log in Redis."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from typing import NamedTuple

from prometheus_client import Counter

from graphexp.common.events import MAX_EVENTS_PER_REQUEST, shown_id_of
from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.live.admission import Admission
from graphexp.errors import InputError, LimitError
from graphexp.runtime.live_log.appending import Appended, Fate, Refusal
from graphexp.runtime.live_log.candidates import Candidate, check_event
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.polling import pause_before_next_look

_EVENTS_PER_TURN = 128  # Other calls get the event loop after so many are checked.
_MAX_HOLD_SECONDS = 20
_SHARE_OF_DEADLINE = 0.8  # The caller should hear why it was held back, not only that time ran out.

_REASONS: dict[str, str] = {
    Fate.TAKEN_ID: "Another review has this id: its reviewer, product, rating, time or prior "
    "differs. To correct a review, remove it and send the new one under a new id.",
    Fate.REMOVED_ID: "A removed review had this id, which cannot be used again. Give a new id.",
    Fate.UNKNOWN_REVIEW: "No review has this id, so none was removed. Check the id, or ingest the "
    "review first.",
}
_PUSHBACK = {
    Refusal.LAGGING: "The workers have too many events still to apply (--max-lag). Send these "
    "again later, and see that a worker is alive.",
    Refusal.FULL: "The log is full until a compaction ends (--max-log-events). Send these events "
    "again later, and look for 'compaction failed' in the workers' logs.",
    Refusal.STALE: "The live graph's log keeps changing. Send these events again.",
}

_EVENTS = Counter("graphexp_events_total", "Events that callers sent, by their fate.", ["outcome"])
_ACCEPTED, _REPEATED, _REJECTED = map(_EVENTS.labels, ("accepted", "repeated", "rejected"))
_HELD_BACK = Counter(
    "graphexp_ingest_held_seconds_total", "Time for which events waited for room in the log."
)


class _Checked(NamedTuple):
    indices: list[int]
    """For each candidate, that of its event."""
    candidates: list[Candidate]
    reasons: dict[int, str]
    """For each of the others, by its index."""


async def ingest(backend: Backend, request: pb.IngestRequest, call: Call) -> pb.IngestResponse:
    with backend.waiting_ingests.holding():
        return pb.IngestResponse(receipt=await _take(backend, request, call))


async def ingest_stream(
    backend: Backend, requests: AsyncIterator[pb.IngestStreamRequest], call: Call
) -> AsyncGenerator[pb.IngestStreamResponse, None]:
    """No request is read until the one before is in the log, so the caller is held back."""
    backend.require_live()
    requests = aiter(requests)
    with backend.open_streams.holding():
        while (request := await backend.unless_draining(anext(requests, None))) is not None:
            yield pb.IngestStreamResponse(receipt=await _take(backend, request, call))


async def _take(
    backend: Backend, request: pb.IngestRequest | pb.IngestStreamRequest, call: Call
) -> pb.Receipt:
    live, events = backend.require_live(), request.events
    if len(events) > MAX_EVENTS_PER_REQUEST:
        raise InputError(
            f"A message has {len(events):,} events; "
            f"send at most {MAX_EVENTS_PER_REQUEST:,} in each."
        )
    request.DiscardUnknownFields()  # In the log, one could pass for an event of the workers' own.
    started, patience = time.monotonic(), _patience(call)
    admission = None
    while True:
        live.require_usable()
        if admission is not live.admission:
            admission = live.admission
            checked = await _check(events, admission)
        outcome = await live.appender.append(admission.snapshot.id, checked.candidates)
        if isinstance(outcome, Appended):
            receipt = _receipt(events, checked, outcome)
            _log_receipt(receipt, call)
            return receipt
        backend.refuse_if_draining()
        held_at = time.monotonic()
        if held_at - started > patience:
            raise LimitError(_PUSHBACK[outcome])
        if outcome is Refusal.STALE:
            await live.refresh()
        else:
            await pause_before_next_look(started)
            _HELD_BACK.inc(time.monotonic() - held_at)


def _log_receipt(receipt: pb.Receipt, call: Call) -> None:
    """The accepted events are the last ones up to the position, so the ledger shows which."""
    call.log_change(
        "events ingested",
        position=receipt.position,
        accepted=receipt.accepted,
        repeated=receipt.repeated,
        rejected=len(receipt.rejected),
    )


def _patience(call: Call) -> float:
    seconds_left = call.seconds_left()
    if seconds_left is None:
        return _MAX_HOLD_SECONDS
    return min(_SHARE_OF_DEADLINE * seconds_left, _MAX_HOLD_SECONDS)


async def _check(events: Sequence[pb.Event], admission: Admission) -> _Checked:
    checked = _Checked([], [], {})
    for index, event in enumerate(events):
        try:
            for candidate in check_event(event, admission):
                checked.candidates.append(candidate)
                checked.indices.append(index)
        except InputError as error:
            checked.reasons[index] = str(error)
        if (index + 1) % _EVENTS_PER_TURN == 0:
            await asyncio.sleep(0)
    return checked


def _receipt(events: Sequence[pb.Event], checked: _Checked, appended: Appended) -> pb.Receipt:
    fates: dict[int, str] = {}
    for index, fate in zip(checked.indices, appended.fates, strict=True):
        if index not in fates or fates[index] in _REASONS:  # Its second form may be a repeat.
            fates[index] = fate
    in_order = "".join(fates.values())
    receipt = pb.Receipt(
        position=appended.position,
        accepted=in_order.count(Fate.ACCEPTED),
        repeated=in_order.count(Fate.REPEATED),
    )
    reasons = {index: _REASONS[fate] for index, fate in fates.items() if fate in _REASONS}
    reasons |= checked.reasons
    for index in sorted(reasons):
        review_id = shown_id_of(events[index])[:MAX_ID_BYTES]
        receipt.rejected.add(index=index, review_id=review_id, reason=reasons[index])
    _ACCEPTED.inc(receipt.accepted)
    _REPEATED.inc(receipt.repeated)
    _REJECTED.inc(len(reasons))
    return receipt
