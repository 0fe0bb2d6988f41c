"""Puts together what a store knows of one review, as of some time."""

import math
from collections.abc import Sequence

from graphexp.common import appeals as kinds
from graphexp.common.appeals import earliest_time, had_happened, latest_time
from graphexp.common.terms import REVIEW, REVIEWER
from graphexp.engine.appeals.eras import Era, eras_of
from graphexp.engine.appeals.past import Past, is_removal
from graphexp.engine.appeals.remains import Remains
from graphexp.engine.appeals.rulings import Build, decision_entries, score_entries
from graphexp.engine.appeals.trail import Place, Trail
from graphexp.engine.campaigns.records import Records
from graphexp.engine.decisions.table import Target
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.erased import read_erased
from graphexp.engine.snapshot.erasures import Erasures, accounts_of
from graphexp.errors import InputError, NotFoundError, quoted
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb

_USUAL_DELAY_SECONDS = 3600
"""A decision whose own time is more than this before the log's was made without seeing the graph
of its position. One from the console has the time of its preview."""


def appeal_record(
    current: Snapshot, request: pb.GetAppealRequest, served_up_to: int | None = None
) -> pb.AppealRecord:
    """Return all but the `notes`.

    Args:
        current: A snapshot by itself, or one that was opened through its store.
        request: The review, and the time.
        served_up_to: The last event of a service that has the store live. The ledger must hold it.
    """
    if not current.is_review_network:
        raise InputError("The graph has no reviews, so there is none to appeal. Explain its nodes.")
    review_id = request.review_id
    past = _past_of(current, review_id, served_up_to)
    on = request.on if request.HasField("on") and request.on < past.now else math.inf
    eras = eras_of(current, past, is_served_live=served_up_to is not None)
    position = past.position_at(on) if on < math.inf else past.last
    then = _place_of(eras, position, on)
    builds = [Build(current, _known_since(eras, eras[-1]))]
    if then and (era := eras[then[0]]).source and era.build != eras[-1].build:
        builds.append(Build(era.open(), _known_since(eras, era)))

    remains = Remains(review_id, [build.snapshot for build in builds], past)
    if current.store and _is_erased(current.store, remains.targets()):
        raise _not_found(review_id)
    by_target = decision_entries(remains.targets(), builds, past)
    rulings = [entry for entries in by_target for entry in entries]
    for entries in by_target:
        _mark_last_word(entries, on)
    shown = then and _last_place_with_review(eras, past, then)
    undecided = _place_before_decision(eras, past, by_target[0])
    trail = Trail(
        review_id,
        past,
        remains,
        Records(current.store),
        wanted=[place for place in (shown, undecided) if place],
        likely_changes=[entry.position for entry in rulings],
    )
    trail.follow(eras)
    if not trail.entries:
        raise _not_found(review_id)

    others = [*score_entries(review_id, builds, past), *trail.entries]
    for entry in others:
        _mark_if_later(entry, on)
    record = pb.AppealRecord(
        review=remains.details(),
        reviewer_id=remains.review.reviewer_id if remains.review else "",
        product_id=remains.review.product_id if remains.review else "",
        on=on if on < math.inf else None,
        position=then[1] if then else 0,
        altered_up_to=trail.altered_up_to,
        state=_state_after(trail.entries),
        history=sorted(rulings + others, key=lambda each: (each.position, earliest_time(each))),
    )
    if shown and (view := trail.views.get(shown)):
        record.explanation.CopyFrom(view.explanation)
        record.snapshot.CopyFrom(view.snapshot)
        record.reviews.extend(view.reviews)
    if undecided and (view := trail.views.get(undecided)):
        record.before_decision.CopyFrom(view.explanation)
    return record


def _not_found(review_id: str) -> NotFoundError:
    return NotFoundError(
        f"No review has the id {quoted(review_id)}, and the store keeps nothing of one that had "
        "it. Check the id."
    )


def _is_erased(root: Location, targets: list[Target]) -> bool:
    """An erasure wins from the moment that it is asked for, while the store still has the ids."""
    erased = read_erased(root)
    accounts = accounts_of(Erasures(root).state().open) | erased.accounts
    digests = {REVIEW: erased.reviews, REVIEWER: accounts}
    return any(digest in digests.get(kind, ()) for kind, digest in targets)


def _past_of(current: Snapshot, review_id: str, served_up_to: int | None) -> Past:
    ledger = Ledger(current.store) if current.store else None
    if ledger is None or not ledger.epochs():
        return Past(None, current.position, review_id)
    return Past(ledger, ledger.last_position() if served_up_to is None else served_up_to, review_id)


def _known_since(eras: Sequence[Era], era: Era) -> float:
    of_build = (each for each in eras if each.build == era.build and each.source)
    return min((each.began.latest for each in of_build), default=math.inf)


def _place_of(eras: Sequence[Era], position: int, on: float) -> Place | None:
    """Return where the graph stood at a time, given its last event by then. None if nowhere yet."""
    for number, era in reversed(list(enumerate(eras))):
        began_by_event = number > 0 and era.is_live and eras[number - 1].is_live
        if era.since <= position if began_by_event else era.began.earliest <= on:
            return number, min(max(position, era.since), era.last)
    return None


def _last_place_with_review(eras: Sequence[Era], past: Past, then: Place) -> Place | None:
    """That is `then`, unless the review had been removed by then."""
    removed_at = None
    for position, event in past.own_events:
        if position <= then[1] and not event.HasField("score"):
            removed_at = (removed_at or position) if is_removal(event) else None
    return then if removed_at is None else _live_place_of(eras, removed_at - 1)


def _live_place_of(eras: Sequence[Era], position: int) -> Place | None:
    numbers = (n for n, era in enumerate(eras) if era.is_live and era.since <= position <= era.last)
    return next(((number, position) for number in numbers), None)


def _mark_if_later(entry: pb.HistoryEntry, on: float) -> None:
    """A decision counts from its own time, even if it reached the log only afterwards."""
    earliest, latest = earliest_time(entry), latest_time(entry)
    if entry.kind != kinds.EXPIRY and entry.decision.HasField("time"):
        earliest, latest = min(earliest, entry.decision.time), min(latest, entry.decision.time)
    if latest <= on or earliest > on:
        entry.is_later = earliest > on


def _mark_last_word(entries: list[pb.HistoryEntry], on: float) -> None:
    for entry in entries:
        _mark_if_later(entry, on)
    if earlier := list(filter(had_happened, entries)):
        earlier[-1].is_last_word = True


def _place_before_decision(
    eras: Sequence[Era], past: Past, own: list[pb.HistoryEntry]
) -> Place | None:
    """Return where the graph stood when the review was last decided as spam, if that is known."""
    first, is_spam = None, False
    for entry in filter(had_happened, own):
        was_spam, is_spam = is_spam, entry.kind == kinds.DECISION and entry.decision.spam
        if is_spam and not was_spam:
            first = entry
    if first is None or not first.decision.HasField("time"):
        return first and _live_place_of(eras, first.position - 1)
    made = first.decision.time
    if first.position and made >= past.when(first.position).earliest - _USUAL_DELAY_SECONDS:
        return _live_place_of(eras, first.position - 1)
    return _place_of(eras, past.position_at(made), made)


def _state_after(entries: list[pb.HistoryEntry]) -> str:
    state = kinds.ABSENT
    for entry in filter(had_happened, entries):
        if entry.kind in kinds.COMINGS:
            state = kinds.PRESENT
        elif entry.kind in kinds.GOINGS:
            state = kinds.REMOVED if entry.kind == kinds.REMOVAL else kinds.ABSENT
    return state
