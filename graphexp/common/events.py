"""The events of a live graph, and the checks that need no graph.

Making an event checks nothing. A bad one must fail alone, in the receipt, and not stop the loop
that makes the others.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from unicodedata import normalize

from graphexp.common.options import MAX_ID_BYTES, check_number, check_probability, checked_columns
from graphexp.common.times import Time, unix_seconds
from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb

MAX_EVENTS_PER_REQUEST = 1024
MAX_REVIEWS_TO_RECOGNISE = 10_000
"""In one FindTwins call, each of which reads the whole table of reviews."""
MAX_SOURCE_BYTES = 64

_POSITION_LIMIT, _STRATUM_LIMIT = 2**63, 256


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


@dataclass(frozen=True, slots=True, kw_only=True)
class Removal:
    """A review to take out of the live graph. That is final: its id cannot be added again.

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


Event = NewReview | Removal | Label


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
        else:
            raise InputError(
                f"This is a {type(event).__name__}; give a NewReview, Removal or Label."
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


def _fill_label(message: pb.Label, label: Label) -> None:
    message.review_id, message.weight, message.source = label.review_id, label.weight, label.source
    for name in ("spam", "sampled", "withdrawn"):
        value = getattr(label, name)
        if value not in (True, False):
            raise InputError(f"{name} is {quoted(str(value))}; give True or False.")
        setattr(message, name, bool(value))


def _describe_wrong_type(event: Event) -> str:
    for name in event.__slots__:
        value = getattr(event, name)
        if name.endswith("_id") or name == "source":
            if not isinstance(value, str):
                return f"{name} is {quoted(str(value))}, which is not text; give it as a string."
            if value.encode(errors="ignore").decode() != value:
                return f"{name} is {quoted(value)}, which is not valid Unicode; check its encoding."
        elif isinstance(value, str) and name != "time":
            return f"{name} is the text {quoted(value)}; give a number."
    return "A prior, a rating or a weight is not a number; give each as one."


def review_id_of(event: pb.Event) -> str:
    """The id of the review that an event is about; empty if the event is of no known kind."""
    kind = event.WhichOneof("kind")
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
    for kind in review.links:
        review.links[kind] = _cleaned(review.links[kind], f"link {quoted(kind)}")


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


def is_sampled(label: pb.Label) -> bool:
    """Whether a clean label's review was drawn at random."""
    return label.sampled or label.weight != 1 or label.HasField("draw")


def clean_id(message: pb.NewReview | pb.Removal | pb.Label, name: str) -> None:
    """Trim and compose one of a message's ids, or a known id could pass for a new one."""
    given: str = getattr(message, name)
    if (cleaned := _cleaned(given, name)) != given:
        setattr(message, name, cleaned)


def _cleaned(given: str, name: str) -> str:
    cleaned = given.strip()
    if cleaned.isascii():
        length = len(cleaned)
    else:
        cleaned = normalize("NFC", cleaned)
        length = len(cleaned.encode())
    if not 0 < length <= MAX_ID_BYTES or "\0" in cleaned:
        raise InputError(f"Give a {name}: text of 1 to {MAX_ID_BYTES} bytes, without NUL.")
    return cleaned
