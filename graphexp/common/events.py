"""The events of a live graph, and the checks that need no graph.

Making an event checks nothing. A bad one must fail alone, in the receipt, and not stop the loop
that makes the others.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from graphexp.common.detectors import scored_detector_name
from graphexp.common.options import (
    check_number,
    check_probability,
    checked_columns,
    checked_links,
    cleaned_id,
    is_text,
)
from graphexp.common.times import Time, unix_seconds
from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb

MAX_EVENTS_PER_REQUEST = 1024
MAX_REVIEWS_TO_RECOGNISE = 10_000
"""In one FindTwins call, each of which reads the whole table of reviews."""
MAX_SOURCE_BYTES = 64
MAX_REASON_BYTES = 2048
MAX_AUTHOR_BYTES = 256

NAMED_KINDS = ("review", "reviewer", "product")
"""The kinds of node whose ids may be shown anywhere. Any other is a kind of link."""

_POSITION_LIMIT, _STRATUM_LIMIT = 2**63, 256
_OTHER_TEXT_FIELDS = ("source", "kind", "reason", "by", "detector")


@dataclass(frozen=True, slots=True, kw_only=True)
class NewReview:
    """A review to add to the live graph. It needs a `prior`, or a `rating` and a `time`.

    Args:
        review_id: Its id, which no other review has or had.
        reviewer_id: The id of its reviewer, known or not.
        product_id: The id of its product, known or not.
        prior: Its spam prior, from 0 to 1. Without one, it is computed.
        rating: Its rating, on the scale of the snapshot's ratings.
        time: When it was written: a datetime, a date, ISO 8601 text or Unix seconds. A time
            without a zone is taken as UTC.
        reviewer_prior: The reviewer's spam prior, used only if the reviewer has no other review.
            By default it is taken from the build's table of reviewers, or else computed.
        product_prior: The same for the product.
        columns: Its values in your own numeric columns, for a detector that has learned from them.
        links: By kind, such as "device", the value that it links to. None, empty text and
            placeholders such as "unknown" link nobody.
    """

    review_id: str
    reviewer_id: str
    product_id: str
    prior: float | None = None
    rating: float | None = None
    time: Time | None = None
    reviewer_prior: float | None = None
    product_prior: float | None = None
    columns: Mapping[str, float] | None = field(default=None, hash=False)
    links: Mapping[str, str | None] | None = field(default=None, hash=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class Removal:
    """A review to take out of the live graph. Only a `Reinstatement` brings it back.

    Args:
        review_id: Its id.
    """

    review_id: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Label:
    """A review's true class, for audits. It may come before the review.

    Each source has one sampled label and one other for a review. Of those, the one that last
    changed its answer counts.

    Args:
        review_id: The review's id.
        spam: Whether the review is spam.
        weight: The number of reviews that this one stands for. Any but 1 makes it a sampled label.
        sampled: Whether the review was drawn at random. Only such labels, or complete ones, give a
            miss rate.
        source: Who or what gave it, such as "moderators" or "reports".
        withdrawn: Whether this takes back the source's label, whatever `spam` says.
    """

    review_id: str
    spam: bool
    weight: float = 1.0
    sampled: bool = False
    source: str = ""
    withdrawn: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """What a moderator decided of a review, an account or a link. It is evidence for beliefs.

    It replaces any earlier decision on its target, and may come before the target. One on a review
    settles that review's verdict, and is also a label that was not sampled. It needs the `decide`
    right.

    Args:
        target_id: The id of the review or the account, or the value of the link.
        kind: "review", "reviewer", or a kind of link such as "device".
        spam: Whether it is spam. None withdraws the decision that stands.
        reason: Why, in up to 2,048 bytes.
        by: Who decided, in up to 256 bytes. A service with tokens adds the caller's name.
        time: When: a datetime, a date, ISO 8601 text or Unix seconds. By default, when the service
            takes it. With a time, sending it again cannot undo a later decision.
        expires: When it stops counting, in the same forms. By default never.
    """

    target_id: str
    kind: str = "review"
    spam: bool | None = True
    reason: str = ""
    by: str = ""
    time: Time | None = None
    expires: Time | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Reinstatement:
    """A removed review to put back as it was, with its labels and its decision.

    Args:
        review_id: Its id.
    """

    review_id: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Score:
    """What one of your own detectors says of a review, for audits. It may come before the review.

    It moves no belief. A later one from the same detector takes its place, and the first stays the
    verdict on arrival.

    Args:
        review_id: The review's id.
        detector: The detector's name, in up to 64 bytes. "own" is that of a review table's columns
            `detector_score` and `flagged`.
        score: Higher is more suspicious, on any scale. Give this, `flagged` or both.
        flagged: Its verdict. If a detector gives only scores, audits flag its top tenth.
    """

    review_id: str
    detector: str
    score: float | None = None
    flagged: bool | None = None


Event = NewReview | Removal | Label | Decision | Reinstatement | Score


def event_to_proto(event: Event) -> pb.Event:
    """Raises `InputError` if a field has a type that the message cannot hold."""
    message = pb.Event()
    try:
        if isinstance(event, NewReview):
            _fill_review(message.review, event)
        elif isinstance(event, Removal):
            message.removal.review_id = event.review_id
        elif isinstance(event, Label):
            _fill_label(message.label, event)
        elif isinstance(event, Decision):
            _fill_decision(message.decision, event)
        elif isinstance(event, Reinstatement):
            message.reinstatement.review_id = event.review_id
        elif isinstance(event, Score):
            _fill_score(message.score, event)
        else:
            raise InputError(
                f"This is a {type(event).__name__}; give a NewReview, Removal, Label, Decision, "
                "Reinstatement or Score."
            )
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(_describe_wrong_type(event)) from None
    return message


def _fill_review(message: pb.NewReview, review: NewReview) -> None:
    message.review_id = review.review_id
    message.reviewer_id = review.reviewer_id
    message.product_id = review.product_id
    if review.prior is not None:
        message.prior = review.prior
    if review.rating is not None:
        message.rating = review.rating
    if review.time is not None:
        message.time = unix_seconds(review.time)
    if review.reviewer_prior is not None:
        message.reviewer_prior = review.reviewer_prior
    if review.product_prior is not None:
        message.product_prior = review.product_prior
    if review.columns is not None:
        message.columns.update(checked_columns(review.columns))
    if review.links is not None:
        message.links.update(checked_links(review.links))


def _fill_label(message: pb.Label, label: Label) -> None:
    message.review_id, message.weight, message.source = label.review_id, label.weight, label.source
    for name in ("spam", "sampled", "withdrawn"):
        value = getattr(label, name)
        if value not in (True, False):
            raise InputError(f"{name} is {quoted(str(value))}; give True or False.")
        setattr(message, name, bool(value))


def _fill_decision(message: pb.Decision, decision: Decision) -> None:
    message.target_id, message.kind = decision.target_id, decision.kind
    message.reason, message.by = decision.reason or "", decision.by or ""
    if decision.spam is not None:
        if decision.spam not in (True, False):
            raise InputError(
                f"spam is {quoted(str(decision.spam))}; give True, False, or None to withdraw."
            )
        message.spam = bool(decision.spam)
    if decision.time is not None:
        message.time = unix_seconds(decision.time)
    if decision.expires is not None:
        message.expires = unix_seconds(decision.expires, "expires")


def _fill_score(message: pb.Score, score: Score) -> None:
    message.review_id, message.detector = score.review_id, score.detector
    if score.score is not None:
        message.score = score.score
    if score.flagged is not None:
        if score.flagged not in (True, False):
            raise InputError(f"flagged is {quoted(str(score.flagged))}; give True, False or None.")
        message.flagged = bool(score.flagged)


def _describe_wrong_type(event: Event) -> str:
    for name in event.__slots__:
        value = getattr(event, name)
        if name.endswith("_id") or name in _OTHER_TEXT_FIELDS:
            # A decision's target may be the value of a link, which is personal data.
            shown = "a value" if name == "target_id" else quoted(str(value))
            if not isinstance(value, str):
                return f"{name} is {shown}, which is not text; give it as a string."
            if not is_text(value):
                return f"{name} is {shown}, which is not valid Unicode; check its encoding."
        elif isinstance(value, str) and name not in ("time", "expires"):
            return f"{name} is the text {quoted(value)}; give a number."
    return "A prior, a rating, a weight or a score is not a number; give each as one."


def shown_id_of(event: pb.Event) -> str:
    """The id by which a rejection names an event: its review's or its target's, but no link's."""
    kind = event.WhichOneof("kind")
    if kind == "decision":
        return event.decision.target_id if event.decision.kind in ("", *NAMED_KINDS) else ""
    return getattr(event, kind).review_id if kind else ""


def clean_review(review: pb.NewReview) -> None:
    """Check a review's fields, and write its ids as a build would."""
    for name in ("review_id", "reviewer_id", "product_id"):
        clean_id(review, name)
    for name in ("prior", "reviewer_prior", "product_prior"):
        if not 0 <= getattr(review, name) <= 1:  # One that is not set reads as 0.
            check_probability(name, getattr(review, name))
    if not math.isfinite(review.rating):
        check_number("rating", review.rating)
    if review.time:
        unix_seconds(review.time)
    if review.columns:
        checked_columns(review.columns)
    if review.links:
        links = checked_links(review.links)
        review.links.clear()
        review.links.update(links)


def clean_decision(decision: pb.Decision) -> None:
    """Check a decision's fields, write its id as a build would, and fill in its kind."""
    clean_id(decision, "target_id")
    decision.kind = decision.kind or "review"
    for name, most in (("reason", MAX_REASON_BYTES), ("by", MAX_AUTHOR_BYTES)):
        if len(getattr(decision, name).encode()) > most:
            raise InputError(f"The decision's `{name}` is too long; give at most {most:,} bytes.")
    if decision.HasField("time"):
        unix_seconds(decision.time)
    if decision.HasField("expires"):
        unix_seconds(decision.expires, "expires")
    if not decision.HasField("spam"):
        decision.ClearField("expires")  # A withdrawal has no end.


def clean_label(label: pb.Label) -> None:
    """Check a label's fields, write its id as a build would, and fill in its weight."""
    clean_id(label, "review_id")
    if not label.HasField("spam") and not label.withdrawn:
        raise InputError("The label does not say whether the review is spam; set spam.")
    if not label.HasField("weight"):
        label.weight = 1.0
    if not 0 < label.weight < math.inf:
        raise InputError(f"weight is {label.weight}; give a number above 0.")
    if len(label.source.encode()) > MAX_SOURCE_BYTES:
        raise InputError(f"The source is too long; give at most {MAX_SOURCE_BYTES} bytes.")
    if label.HasField("draw"):
        draw = label.draw
        positions_rise = -1 <= draw.after <= draw.through <= draw.known_through < _POSITION_LIMIT
        has_sizes = draw.stratum < _STRATUM_LIMIT and 0 < draw.stratum_reviews <= draw.reviews
        if not (positions_rise and has_sizes):
            raise InputError("The label's draw is not one that the console made. Leave it out.")


def clean_score(score: pb.Score) -> None:
    """Check a score's fields, and write its id and its detector's name as a build would."""
    clean_id(score, "review_id")
    score.detector = scored_detector_name(score.detector)
    if not math.isfinite(score.score):
        raise InputError(
            f"score is {score.score}; give a finite number. If the detector has not scored the "
            "review, send nothing."
        )
    if not (score.HasField("score") or score.HasField("flagged")):
        raise InputError("The score says nothing of the review; set score, flagged or both.")


def is_sampled(label: pb.Label) -> bool:
    """Whether a clean label's review was drawn at random, in a way that can tell an error rate."""
    if label.HasField("draw"):
        return not label.draw.of_disagreements
    return label.sampled or label.weight != 1


def clean_id(
    message: pb.NewReview | pb.Removal | pb.Label | pb.Decision | pb.Reinstatement | pb.Score,
    name: str,
) -> None:
    """Check one of a message's ids, and write it as a build would."""
    given: str = getattr(message, name)
    if (cleaned := cleaned_id(given, name)) != given:
        setattr(message, name, cleaned)
