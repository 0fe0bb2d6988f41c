"""An event as the script that appends to the log needs it, to tell whether it is new.

Redis remembers the events since the last compaction, and the snapshot all earlier ones. Both say
what they know of a review in one form: its state, a digest of its reviewer and product, and a
digest of the whole event if that is known. Of any other event they know what it says.
"""

from collections.abc import Mapping
from typing import NamedTuple

import xxhash

from graphexp.common.authors import author_in, with_sender
from graphexp.common.events import clean_id, clean_label, clean_review, clean_score
from graphexp.common.own_accounts import own_account
from graphexp.engine.live import score_records
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.label_records import LabelRecord, record_of
from graphexp.engine.live.stored_tables import links_digest
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

PRESENT, REMOVED = "+", "-"
REINSTATED = "*"
"""Present again, while the event that first brought it is not known."""
DIGEST_LENGTH = 16

REVIEW_FIELD, ACCOUNT_FIELD = "r", "a"
_LABEL_FIELD, _TARGET_FIELD, _DATED_FIELD = "l", "t", "d"
SCORE_FIELD = "s"
"""The detector's name follows, then a line break, which no name has, and the review's id."""
DETECTORS_FIELD = "n"
"""It has the names of the detectors that events have given scores for, with a line for each."""
STORED_ACCOUNT, NO_STORED_ACCOUNT = "y", "n"
_NO_DECISION = "none"


class Candidate(NamedTuple):
    field: str
    """Under which Redis remembers the review, one label or score of it, or the decision."""
    wanted: str
    """What is known once the event is taken. For a removal, the script adds the digests."""
    stored: str
    """What the snapshot knows; empty if nothing."""
    serialised: bytes
    """An `EventBatch` of this one event."""
    second_field: str = ""
    """One more that gets `wanted`: that of a review's account, or a decision's other one."""
    doubt: str = ""
    """If the snapshot lacks the review that it names: whether an account has the id, and the id."""
    replaces: str = ""
    """If set, a decision is refused when Redis knows another as the last on its target."""


def check_event(
    event: pb.Event,
    admission: Admission,
    reviews: Mapping[str, pb.NewReview],
    now: float,
    sender: str = "",
) -> list[Candidate]:
    """Clean an event in place, or raise InputError. It must have no unknown fields.

    A review by nobody gets its own account. It is then followed by itself as it was sent, which
    can only be a repeat: of a review that was taken before its placeholder was known.

    Args:
        event: As a caller sent it, or as an earlier call has left it.
        admission: That of the snapshot that serves.
        reviews: By id, those that reinstatements name, as far as they could be found.
        now: The time of a decision that has none.
        sender: The caller's name, if a decision must record that beside its author.
    """
    kind = event.WhichOneof("kind")
    if kind == "review":
        return _check_review(event, admission)
    if kind == "decision":
        admission.clean_decision(event.decision)
        return [_describe_decision(event.decision, admission, now, sender)]
    if kind == "removal":
        clean_id(event.removal, "review_id")
    elif kind == "label":
        clean_label(event.label)
    elif kind == "score":
        clean_score(event.score)
    elif kind == "reinstatement":
        _fill_reinstatement(event.reinstatement, admission, reviews)
    else:
        raise InputError(
            "The event is empty; set its review, removal, label, decision, reinstatement or score."
        )
    return [describe_event(event, admission)]


def _check_review(event: pb.Event, admission: Admission) -> list[Candidate]:
    clean_review(event.review)
    admission.hash_links(event.review)
    as_sent = describe_event(event, admission)
    if not as_sent.stored:
        admission.check_review(event.review)
    if not admission.snapshot.placeholders.is_nobody(event.review.reviewer_id):
        return [as_sent]
    with_own_account = pb.Event(review=event.review)
    with_own_account.review.reviewer_id = own_account(event.review.review_id)
    return [describe_event(with_own_account, admission), as_sent]


def _fill_reinstatement(
    reinstatement: pb.Reinstatement, admission: Admission, reviews: Mapping[str, pb.NewReview]
) -> None:
    clean_id(reinstatement, "review_id")
    reinstatement.ClearField("review")
    if reinstatement.review_id not in reviews:
        return
    review = reinstatement.review
    review.CopyFrom(reviews[reinstatement.review_id])
    # A build since its removal may have brought a key, or another placeholder.
    admission.hash_links(review)
    if admission.snapshot.placeholders.is_nobody(review.reviewer_id):
        review.reviewer_id = own_account(review.review_id)


def describe_event(event: pb.Event, admission: Admission) -> Candidate:
    """Describe an event that is known to be clean. A decision must have its time."""
    kind = event.WhichOneof("kind")
    if kind == "review":
        return _describe_review(event, admission)
    if kind == "label":
        return _describe_label(event, admission)
    if kind == "score":
        return _describe_score(event, admission)
    if kind == "decision":
        return _describe_decision(event.decision, admission, now=None)
    review_id, wanted, account = event.removal.review_id, REMOVED, ""
    if kind == "reinstatement":
        review_id, wanted = event.reinstatement.review_id, REINSTATED
        if event.reinstatement.HasField("review"):
            review = event.reinstatement.review
            wanted = _known_as(REINSTATED, links_digest(review.reviewer_id, review.product_id))
            account = ACCOUNT_FIELD + review.reviewer_id
    stored = _stored_review(admission, review_id, admission.find(review_id))
    return Candidate(REVIEW_FIELD + review_id, wanted, stored, _serialised(event), account)


def _describe_review(event: pb.Event, admission: Admission) -> Candidate:
    review, serialised = event.review, _serialised(event)
    review_id = review.review_id
    start = _known_as(PRESENT, links_digest(review.reviewer_id, review.product_id))
    compared = _without_columns(event) if review.columns else serialised
    wanted = start + xxhash.xxh3_64_hexdigest(compared)
    node = admission.find(review_id)
    stored = _stored_review(admission, review_id, node)
    if stored == start and admission.has_same_values(node, review):
        stored = "" if admission.tables.is_unlogged("review", review_id) else wanted
    account = ACCOUNT_FIELD + review.reviewer_id
    return Candidate(REVIEW_FIELD + review_id, wanted, stored, serialised, account)


def _describe_label(event: pb.Event, admission: Admission) -> Candidate:
    review_id, label = event.label.review_id, record_of(event.label, position=0)
    node, stored = admission.find(review_id), ""
    for earlier in admission.tables.labels_of(review_id, node):
        if (earlier.source, earlier.sampled) == (label.source, label.sampled):
            stored = _label_text(earlier)
    if admission.tables.is_unlogged("label", review_id):
        stored = ""
    field = _LABEL_FIELD + review_id
    if label.sampled or event.label.source:
        field += f"\0{label.sampled:d}{label.source:x}"
    doubt = _doubt(admission, review_id, node)
    return Candidate(field, _label_text(label), stored, _serialised(event), doubt=doubt)


def _describe_score(event: pb.Event, admission: Admission) -> Candidate:
    review_id, detector = event.score.review_id, event.score.detector
    record, node = score_records.record_of(event.score, position=0), admission.find(review_id)
    stored = ""
    if words := admission.tables.scores.words_on(detector, record.review, node):
        _, last = words
        # What only a later build has brought is logged when it comes again, to outlast a rollback.
        is_logged = last.position != score_records.FROM_TABLES
        if is_logged or (node >= 0 and not admission.tables.is_unlogged("score", review_id)):
            stored = last.text
    field, doubt = f"{SCORE_FIELD}{detector}\n{review_id}", _doubt(admission, review_id, node)
    return Candidate(field, record.text, stored, _serialised(event), doubt=doubt)


def _describe_decision(
    given: pb.Decision, admission: Admission, now: float | None, sender: str = ""
) -> Candidate:
    """One with a time is a repeat if it was ever taken, and one without if it was the last.

    With `now`, the logged event is completed. `given` is not, since it may be checked again.
    """
    event = pb.Event(decision=given)
    decision = event.decision
    decision.by = with_sender(decision.by, sender)
    if now is not None:
        decision.expired = decision.HasField("expires") and decision.expires <= now
        if not given.HasField("time"):
            decision.time = now
    target = xxhash.xxh3_128_hexdigest(f"{decision.kind}\0{decision.target_id}".encode())
    wanted = _decision_text(decision)
    rows = admission.tables.decisions_on(decision.kind, decision.target_id)
    # One that stands only by a build is logged when it comes again, to outlast a rollback.
    last_is_unlogged = bool(rows) and rows[-1].is_unlogged
    history = [row.to_proto() for row in (rows[:-1] if last_is_unlogged else rows)]
    target_field, dated_field = _TARGET_FIELD + target, _DATED_FIELD + target + _dated(decision)
    if given.HasField("time"):
        field, second_field = dated_field, target_field
        stored = wanted if _dated(decision) in map(_dated, history) else ""
    else:
        field, second_field = target_field, dated_field
        stored = _decision_text(history[-1]) if history and not last_is_unlogged else ""
    doubt = ""
    if decision.kind == "review":
        doubt = _doubt(admission, decision.target_id, admission.find(decision.target_id))
    return Candidate(field, wanted, stored, _serialised(event), second_field, doubt)


def in_place_of(candidate: Candidate, last: pb.Decision | None) -> Candidate:
    """Make a decision that has a time depend on this still being the last on its target."""
    return candidate._replace(replaces=_decision_text(last) if last else _NO_DECISION)


def is_news(known: dict[str, str], candidate: Candidate) -> bool:
    """Whether the script would take an event, given what is known by field."""
    before = known.get(candidate.field, candidate.stored)
    if candidate.wanted == REMOVED:
        return before.startswith((PRESENT, REINSTATED))
    if candidate.wanted.startswith(REINSTATED):
        return before.startswith(REMOVED)
    return not before if candidate.wanted.startswith(PRESENT) else before != candidate.wanted


def remember(known: dict[str, str], accepted: Candidate) -> None:
    """Add an event to what is known, by field, as the script did when it took the event."""
    digests = known.get(accepted.field, accepted.stored)[len(PRESENT) :]
    if accepted.wanted == REMOVED:
        known[accepted.field] = REMOVED + digests
    elif accepted.wanted.startswith(REINSTATED) and len(digests) > DIGEST_LENGTH:
        known[accepted.field] = PRESENT + digests
    else:
        known[accepted.field] = accepted.wanted
    if accepted.second_field:
        known[accepted.second_field] = accepted.wanted
    if accepted.field.startswith(SCORE_FIELD):
        detector, _, _ = accepted.field.removeprefix(SCORE_FIELD).partition("\n")
        detectors = known.get(DETECTORS_FIELD, "").splitlines()
        if detector not in detectors:
            known[DETECTORS_FIELD] = "\n".join([*detectors, detector])


def _serialised(event: pb.Event) -> bytes:
    # An `IngestRequest` has the bytes of the `EventBatch` with the same events. Unless asked,
    # protobuf may write a map's entries in any order, and a repeat would pass for a conflict.
    return pb.IngestRequest(events=(event,)).SerializeToString(deterministic=True)


def _without_columns(event: pb.Event) -> bytes:
    """Own columns do not tell a repeat from a conflict: which are sent depends on the detector."""
    compared = pb.Event(review=event.review)
    compared.review.ClearField("columns")
    return _serialised(compared)


def _stored_review(admission: Admission, review_id: str, node: int) -> str:
    if node >= 0:
        return _known_as(PRESENT, links_digest(*admission.linked_ids(node)))
    links = admission.tables.removed_links(review_id)
    return "" if links is None else _known_as(REMOVED, links)


def _doubt(admission: Admission, review_id: str, node: int) -> str:
    if node >= 0 or admission.tables.removed_links(review_id) is not None:
        return ""
    return (STORED_ACCOUNT if admission.has_account(review_id) else NO_STORED_ACCOUNT) + review_id


def _known_as(state: str, links: int) -> str:
    return f"{state}{links:016x}"


def _label_text(label: LabelRecord) -> str:
    return "withdrawn" if label.withdrawn else f"{label.spam:d} {label.weight!r}"


def _decision_text(decision: pb.Decision) -> str:
    """A digest of all that a decision says, but for its target, its time and its sender."""
    spam = decision.spam if decision.HasField("spam") else None
    expires = _microseconds(decision.expires) if decision.HasField("expires") else None
    said = repr((spam, decision.reason.encode(), author_in(decision.by).encode(), expires))
    return xxhash.xxh3_64_hexdigest(said.encode())


def _dated(decision: pb.Decision) -> str:
    return f"{_decision_text(decision)}{_microseconds(decision.time):x}"


def _microseconds(seconds: float) -> int:
    """A table keeps a time no more exactly than this."""
    return round(seconds * 1e6)
