"""An event as the script that appends to the log needs it, to tell whether it is new.

Redis remembers the events since the last compaction, and the snapshot all earlier ones. Both say
what they know of a review in one form: `PRESENT` or `REMOVED`, a digest of its reviewer and
product, and for one that is present a digest of the whole event.
"""

from typing import NamedTuple

import xxhash

from graphexp.common.events import clean_id, clean_label, clean_review
from graphexp.common.own_accounts import own_account
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.label_records import LabelRecord, record_of
from graphexp.engine.live.stored_tables import links_digest
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

PRESENT, REMOVED = "+", "-"
DIGEST_LENGTH = 16

_REVIEW_FIELD, _LABEL_FIELD = "r", "l"


class Candidate(NamedTuple):
    field: str
    """Under which Redis remembers the review, or one source's label of it."""
    wanted: str
    """What is known once the event is taken. For a removal, the script adds the digest."""
    stored: str
    """What the snapshot knows; empty if nothing."""
    serialised: bytes
    """An `EventBatch` of this one event."""


def check_event(event: pb.Event, admission: Admission) -> list[Candidate]:
    """Clean an event in place, or raise InputError. It must have no unknown fields.

    A review by nobody gets its own account. It is then followed by itself as it was sent, which
    can only be a repeat: of a review that was taken before its placeholder was known.
    """
    kind = event.WhichOneof("kind")
    if kind == "review":
        clean_review(event.review)
    elif kind == "removal":
        clean_id(event.removal, "review_id")
    elif kind == "label":
        clean_label(event.label)
    else:
        raise InputError("The event is empty; set its review, its removal or its label.")
    as_sent = describe_event(event, admission)
    if kind != "review":
        return [as_sent]
    if not as_sent.stored:
        admission.check_review(event.review)
    if not admission.snapshot.placeholders.is_nobody(event.review.reviewer_id):
        return [as_sent]
    with_own_account = pb.Event(review=event.review)
    with_own_account.review.reviewer_id = own_account(event.review.review_id)
    return [describe_event(with_own_account, admission), as_sent]


def describe_event(event: pb.Event, admission: Admission) -> Candidate:
    """Describe an event that is known to be clean."""
    # An `IngestRequest` has the bytes of the `EventBatch` with the same events. Unless asked,
    # protobuf may write a map's entries in any order, and a repeat would pass for a conflict.
    serialised = pb.IngestRequest(events=(event,)).SerializeToString(deterministic=True)
    if event.HasField("review"):
        review = event.review
        review_id = review.review_id
        start = _known_as(PRESENT, links_digest(review.reviewer_id, review.product_id))
        compared = _without_columns(event) if review.columns else serialised
        wanted = start + xxhash.xxh3_64_hexdigest(compared)
        node = admission.find(review_id)
        stored = _stored_review(admission, review_id, node)
        if stored == start and admission.has_same_values(node, review):
            stored = "" if admission.tables.is_unlogged("review", review_id) else wanted
        return Candidate(_REVIEW_FIELD + review_id, wanted, stored, serialised)
    if event.HasField("removal"):
        review_id = event.removal.review_id
        stored = _stored_review(admission, review_id, admission.find(review_id))
        return Candidate(_REVIEW_FIELD + review_id, REMOVED, stored, serialised)
    review_id, label = event.label.review_id, record_of(event.label, position=0)
    stored = ""
    for earlier in admission.tables.labels_of(review_id, admission.find(review_id)):
        if (earlier.source, earlier.sampled) == (label.source, label.sampled):
            stored = _label_text(earlier)
    if admission.tables.is_unlogged("label", review_id):
        stored = ""
    field = _LABEL_FIELD + review_id
    if label.sampled or event.label.source:
        field += f"\0{label.sampled:d}{label.source:x}"
    return Candidate(field, _label_text(label), stored, serialised)


def is_news(known: dict[str, str], candidate: Candidate) -> bool:
    """Whether the script would take an event, given what is known by field."""
    before = known.get(candidate.field, candidate.stored)
    if candidate.wanted == REMOVED:
        return before.startswith(PRESENT)
    return not before if candidate.wanted.startswith(PRESENT) else before != candidate.wanted


def remember(known: dict[str, str], accepted: Candidate) -> None:
    """Add an event to what is known, by field, as the script did when it took the event."""
    if accepted.wanted == REMOVED:
        before = known.get(accepted.field, accepted.stored)
        known[accepted.field] = REMOVED + before[len(PRESENT) :][:DIGEST_LENGTH]
    else:
        known[accepted.field] = accepted.wanted


def _without_columns(event: pb.Event) -> bytes:
    """Own columns do not tell a repeat from a conflict: which are sent depends on the detector."""
    request = pb.IngestRequest(events=(event,))
    request.events[0].review.ClearField("columns")
    return request.SerializeToString(deterministic=True)


def _stored_review(admission: Admission, review_id: str, node: int) -> str:
    if node >= 0:
        return _known_as(PRESENT, links_digest(*admission.linked_ids(node)))
    links = admission.tables.removed_links(review_id)
    return "" if links is None else _known_as(REMOVED, links)


def _known_as(state: str, links: int) -> str:
    return f"{state}{links:016x}"


def _label_text(label: LabelRecord) -> str:
    return "withdrawn" if label.withdrawn else f"{label.spam:d} {label.weight!r}"
