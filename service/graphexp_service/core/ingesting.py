"""Ingest and IngestStream. An event is acknowledged once it is in the log in Redis."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from prometheus_client import Counter

from graphexp.common.detectors import MAX_SCORED_DETECTORS, refuse_shadow_name
from graphexp.common.events import MAX_EVENTS_PER_REQUEST, NAMED_KINDS, shown_id_of
from graphexp.common.options import MAX_ID_BYTES, cleaned_id
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger.past_reviews import Reviews
from graphexp.errors import InputError, LimitError, PermissionDeniedError
from graphexp.runtime.live_log.appending import Appended, Fate, Refusal
from graphexp.runtime.live_log.candidates import Candidate, check_event, in_place_of
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.auth.rights import DECIDE
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.erasing import without_erased
from graphexp_service.core.past_reviews import past_reviews
from graphexp_service.core.polling import pause_before_next_look

_EVENTS_PER_TURN = 128  # Other calls get the event loop after so many are checked.
_MAX_HOLD_SECONDS = 20
_SHARE_OF_DEADLINE = 0.8  # The caller should hear why it was held back, not only that time ran out.

OVERTAKEN = "Someone has just decided on this target. Look at it again."
_REASONS: dict[str, str] = {
    Fate.TAKEN_ID: "Another review has this id: its reviewer, product, rating, time, prior or "
    "links differ. To correct a review, remove it and send the new one under a new id.",
    Fate.REMOVED_ID: "A removed review had this id, which no other can have. Give a new id, or "
    "send a reinstatement to bring that review back.",
    Fate.UNKNOWN_REVIEW: "No review has this id, so none was removed. Check the id, or ingest the "
    "review first.",
    Fate.NEVER_REMOVED: "No review has or had this id, so none was reinstated. Check the id, or "
    "ingest the review.",
    Fate.FORGOTTEN: "The store no longer has this removed review: `graphexp snapshots clean` has "
    "forgotten it. Ingest it under a new id, and give `clean` a larger --appeal-days to keep "
    "removed reviews longer.",
    Fate.ACCOUNT_ID: "No review has this id, but an account does. To decide on the account, send a "
    'decision with the kind "reviewer". If a review with this id is to come, ingest it first.',
    Fate.OVERTAKEN: OVERTAKEN,
    Fate.TOO_MANY_DETECTORS: f"The graph has scores from {MAX_SCORED_DETECTORS} other detectors, "
    "which is the limit. Check the detector's name. To make room, drop one with `graphexp build "
    "--base STORE --drop-scores NAME --out STORE`.",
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
_ERASED = _EVENTS.labels("erased")
_DECISIONS = Counter(
    "graphexp_decisions_total", "Accepted decisions, by their kind of target.", ["target"]
)
_DECISIONS_ON = {target: _DECISIONS.labels(target) for target in ("review", "reviewer", "link")}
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


async def replace_decisions(
    backend: Backend, pairs: Sequence[tuple[pb.Decision, pb.Decision | None]], call: Call
) -> pb.Receipt:
    """Ingest the first of each pair, unless the second is no longer the last on its target.

    The decisions have their time, and their `by` names the caller.
    """
    request = pb.IngestRequest(events=[pb.Event(decision=decision) for decision, _ in pairs])
    with backend.waiting_ingests.holding():
        return await _take(backend, request, call, [last for _, last in pairs])


async def _take(
    backend: Backend,
    request: pb.IngestRequest | pb.IngestStreamRequest,
    call: Call,
    replaced: Sequence[pb.Decision | None] = (),
) -> pb.Receipt:
    live, events = backend.require_live(), request.events
    _check_rights(events, call)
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
            kept = await without_erased(backend, events)
            to_reinstate = await _to_reinstate(backend, admission, kept.values())
            # No shadow can get the name of a detector with scores, so only a new one may be one's.
            has_new_detector = _has_new_detector(events, admission)
            shadows = await live.shadow_names() if has_new_detector else set()
            checked = await _check(kept, admission, to_reinstate, shadows, call.caller, replaced)
        outcome = await live.appender.append(admission, checked.candidates)
        if isinstance(outcome, Appended):
            if has_new_detector:
                _note_detectors(events, checked, outcome, admission)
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


def _check_rights(events: Sequence[pb.Event], call: Call) -> None:
    """A missing right fails the call. A source would set rejected events aside, and go on."""
    kinds = {event.WhichOneof("kind") for event in events}
    try:
        if "decision" in kinds:
            call.check(DECIDE)
        if kinds - {"decision", None}:
            call.check("Ingest")
    except PermissionDeniedError as error:
        raise PermissionDeniedError(
            f"No event of this request was taken: decisions need one right, and all other events "
            f"another. {error}"
        ) from None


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


def _has_new_detector(events: Sequence[pb.Event], admission: Admission) -> bool:
    names = {event.score.detector for event in events if event.HasField("score")}
    return bool(names.difference(admission.later_detectors, admission.tables.scores.detectors))


def _note_detectors(
    events: Sequence[pb.Event], checked: _Checked, appended: Appended, admission: Admission
) -> None:
    for index, fate in zip(checked.indices, appended.fates, strict=True):
        if fate not in _REASONS and events[index].HasField("score"):
            admission.later_detectors.add(events[index].score.detector)


async def _to_reinstate(
    backend: Backend, admission: Admission, events: Iterable[pb.Event]
) -> Reviews | None:
    """Look up the reviews that these events would reinstate. None if there are none."""
    review_ids = set()
    for event in events:
        if event.HasField("reinstatement"):
            with suppress(InputError):  # Its check says so.
                review_ids.add(cleaned_id(event.reinstatement.review_id, "review_id"))

    return await past_reviews(backend, admission, review_ids) if review_ids else None


async def _check(
    events: Mapping[int, pb.Event],
    admission: Admission,
    to_reinstate: Reviews | None,
    shadows: set[str],
    caller: str,
    replaced: Sequence[pb.Decision | None],
) -> _Checked:
    checked, now, reviews = _Checked([], [], {}), time.time(), to_reinstate or {}
    for index, event in events.items():
        try:
            candidates = check_event(event, admission, reviews, now, "" if replaced else caller)
            if shadows:
                refuse_shadow_name(event.score.detector, shadows)
        except InputError as error:
            checked.reasons[index] = str(error)
        else:
            if replaced:
                candidates = [in_place_of(candidates[0], replaced[index])]
            for candidate in candidates:
                checked.candidates.append(candidate)
                checked.indices.append(index)
            # These same events may bring a review, remove it and reinstate it.
            if to_reinstate is not None and event.HasField("review") and not candidates[0].stored:
                reviews.setdefault(event.review.review_id, event.review)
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
    for index, fate in fates.items():
        if fate == Fate.ACCEPTED and (kind := events[index].decision.kind):
            _DECISIONS_ON[kind if kind in NAMED_KINDS else "link"].inc()
    _ACCEPTED.inc(receipt.accepted)
    _REPEATED.inc(receipt.repeated)
    _REJECTED.inc(len(reasons))
    # Were these rejected, a source would keep them among its dead letters.
    erased = len(events) - len(fates) - len(checked.reasons)
    receipt.repeated += erased
    _ERASED.inc(erased)
    return receipt
