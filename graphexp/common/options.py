"""What a caller may ask for. The command line, Python and gRPC all share these checks."""

import math
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Self, TypedDict
from unicodedata import normalize

from graphexp.common.links import links_nobody
from graphexp.common.times import Time, unix_seconds
from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb

MAX_COLUMNS = 32
"""The most own columns that a detector learns from, and that a review may bring."""

METHODS = {"ge-g": pb.METHOD_GE_G, "ge-l": pb.METHOD_GE_L, "exact": pb.METHOD_EXACT}
VARIANTS = {
    "auto": pb.VARIANT_UNSPECIFIED,
    "chain": pb.VARIANT_CHAIN,
    "star": pb.VARIANT_STAR,
    "tree": pb.VARIANT_TREE,
}
_METHOD_NAMES = {number: name for name, number in METHODS.items()}
_VARIANT_NAMES = {number: name for name, number in VARIANTS.items()}

MAX_SIZE = 16
MAX_BEAM = 32
MAX_BUDGET = 1_000_000_000
MAX_DESCRIBED_REVIEWS = 1024
MAX_ID_BYTES = 1024
MAX_KIND_BYTES = 64
_MAX_FURTHER_LINKS = 30


class SearchKeywords(TypedDict, total=False):
    """The fields of `SearchOptions`, for functions that take them as keywords."""

    method: str
    size: int
    beam: int
    prune: float
    variant: str
    tolerance: float | None
    budget: int


@dataclass(frozen=True, slots=True, kw_only=True)
class SearchOptions:
    """How to search for the trees that explain a target. docs/method.md describes the methods.

    Args:
        method: "ge-g", "ge-l" or "exact".
        size: The most nodes in a tree, the target included: 1 to 16.
        beam: The number of trees kept at each step: 1 to 32.
        prune: The share of a step's worst candidates that later steps skip, from 0 to below 1.
            This is the paper's pruning, which can lose the best tree. It does not apply to GE-L.
        variant: The form of GE-L's trees: "chain", "star" or "tree". "auto" is a chain for reviews
            and a star elsewhere.
        tolerance: Stop at the smallest tree whose distance is at most this. With None, trees grow
            up to `size`.
        budget: The most steps that exact search spends on one target.

    Raises:
        InputError: A value is out of range, or does not apply to the method.
    """

    method: str = "ge-g"
    size: int = 5
    beam: int = 3
    prune: float = 0.0
    variant: str = "auto"
    tolerance: float | None = None
    budget: int = 1_000_000

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("variant", self.variant, VARIANTS)
        _check_count("size", self.size, MAX_SIZE)
        _check_count("beam", self.beam, MAX_BEAM)
        _check_count("budget", self.budget, MAX_BUDGET)
        if not is_number_between(self.prune, 0, 1) or self.prune == 1:
            raise InputError(f"prune is {self.prune!r}; give a share from 0 to below 1.")
        if self.tolerance is not None and not is_number_between(self.tolerance, 0, math.inf):
            raise InputError(f"tolerance is {self.tolerance!r}; give a distance of 0 or more.")
        if self.prune and self.method == "ge-l":
            raise InputError("prune does not apply to ge-l; leave it out, or use method ge-g.")
        if self.variant != "auto" and self.method != "ge-l":
            raise InputError("variant applies to ge-l only; leave it out, or use method ge-l.")

    def to_proto(self) -> pb.SearchOptions:
        """The proto message of the same name."""
        return pb.SearchOptions(
            method=METHODS[self.method],
            size=self.size,
            beam=self.beam,
            prune=self.prune,
            variant=VARIANTS[self.variant],
            tolerance=self.tolerance,
            budget=self.budget,
        )

    @classmethod
    def from_proto(cls, message: pb.SearchOptions) -> Self:
        """Read the proto message, in which a field that is not set means its default."""
        given = _fields_that_are_set(message)
        # A number that this release does not know is passed on as text, to be refused.
        if "method" in given:
            given["method"] = _METHOD_NAMES.get(message.method, str(message.method))
        if "variant" in given:
            given["variant"] = _VARIANT_NAMES.get(message.variant, str(message.variant))
        return cls(**given)


@dataclass(frozen=True, slots=True, kw_only=True)
class FreshReview:
    """A review that is newer than the snapshot, to be explained in place of an id.

    The graph does not keep it, so its explanation is `provisional`.

    Args:
        reviewer_id: The id of its reviewer, whom the snapshot need not know.
        product_id: The id of its product, which the snapshot need not know.
        prior: Its spam prior, from 0 to 1. Without one, it is computed from `rating` and `time`.
        review_id: The id that the explanation carries. If the snapshot has a review with this id
            by now, that review is explained instead.
        reviewer_prior: The reviewer's spam prior, used only if the reviewer is new. None means 0.5.
        product_prior: The product's spam prior, used only if the product is new. None means 0.5.
        rating: Its rating, on the scale of the snapshot's ratings. With a rating or a time, the
            prior of a new reviewer or product is computed too.
        time: When it was written: a datetime, a date, ISO 8601 text or Unix seconds. A time
            without a zone is taken as UTC. It is kept as Unix seconds.
        columns: Its values in your own numeric columns, for a detector that has learned from them.
        links: By kind, such as "device", the value that it links to. None, empty text and
            placeholders such as "unknown" link nobody.

    Raises:
        InputError: An id is empty, too long or not text, a prior is not a probability, or there is
            neither a prior nor a rating or a time.
    """

    reviewer_id: str
    product_id: str
    prior: float | None = None
    review_id: str = "fresh"
    reviewer_prior: float | None = None
    product_prior: float | None = None
    rating: float | None = None
    time: Time | None = None
    columns: Mapping[str, float] | None = field(default=None, hash=False)
    links: Mapping[str, str | None] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        for name in ("review_id", "reviewer_id", "product_id"):
            value = getattr(self, name)
            # Ids are trimmed as in a table, or padding would make a known id look like a new one.
            encoded = value.strip().encode(errors="replace") if isinstance(value, str) else b""
            if not 0 < len(encoded) <= MAX_ID_BYTES:
                raise InputError(
                    f"A fresh review needs a {name}: text of 1 to {MAX_ID_BYTES} bytes."
                )
            object.__setattr__(self, name, encoded.decode())
        if self.prior is not None:
            check_probability("prior", self.prior)
        elif self.rating is None and self.time is None:
            raise InputError("A fresh review needs a prior, or a rating and a time.")
        if self.rating is not None:
            check_number("rating", self.rating)
        if self.time is not None:
            object.__setattr__(self, "time", unix_seconds(self.time))
        if self.reviewer_prior is not None:
            check_probability("reviewer_prior", self.reviewer_prior)
        if self.product_prior is not None:
            check_probability("product_prior", self.product_prior)
        if self.columns is not None:
            object.__setattr__(self, "columns", checked_columns(self.columns))
        if self.links is not None:
            object.__setattr__(self, "links", checked_links(self.links))

    def to_proto(self) -> pb.FreshReview:
        """The proto message of the same name."""
        return pb.FreshReview(
            review_id=self.review_id,
            reviewer_id=self.reviewer_id,
            product_id=self.product_id,
            prior=self.prior,
            reviewer_prior=self.reviewer_prior,
            product_prior=self.product_prior,
            rating=self.rating,
            time=None if self.time is None else unix_seconds(self.time),
            columns=self.columns,
            links=checked_links(self.links) if self.links else None,
        )

    @classmethod
    def from_proto(cls, message: pb.FreshReview) -> Self:
        """Read the proto message. Raises `InputError` if a required field is not set."""
        # These stand in for required fields that are not set, so that the checks name them.
        missing: dict[str, Any] = {"reviewer_id": "", "product_id": ""}
        return cls(**(missing | _fields_that_are_set(message)))


Target = str | FreshReview
"""What can be explained: a node of the snapshot, by its id, or a fresh review."""


def check_probability(name: str, value: object) -> None:
    """Refuse anything but a number from 0 to 1, NaN too. The message calls the value `name`."""
    if not is_number_between(value, 0, 1):
        raise InputError(f"{name} is {value!r}; give a probability from 0 to 1.")


def check_number(name: str, value: object) -> None:
    """Refuse anything but a finite number."""
    if not is_number_between(value, -sys.float_info.max, sys.float_info.max):
        raise InputError(f"{name} is {value!r}; give a number.")


def checked_columns(columns: Mapping[str, float | None]) -> dict[str, float]:
    """Check a review's own columns, and return those that have a value. None and NaN are none."""
    if not isinstance(columns, Mapping) or len(columns) > MAX_COLUMNS:
        raise InputError(f"Give columns as a mapping of up to {MAX_COLUMNS} names to numbers.")
    checked = {}
    for name, value in columns.items():
        if not is_text(name) or not 0 < len(name.encode()) <= MAX_ID_BYTES:
            raise InputError(f"Name each of the columns by text of 1 to {MAX_ID_BYTES} bytes.")
        if value is not None and not _is_nan(value):
            check_number(f"The column {quoted(name)}", value)
            checked[name] = float(value)
    return checked


def checked_links(links: Mapping[str, str | None]) -> dict[str, str]:
    """Check a review's links, and return those that link somebody, written as a build would.

    No error quotes a value, since that is personal data.
    """
    if not isinstance(links, Mapping) or len(links) > _MAX_FURTHER_LINKS:
        raise InputError(
            f"Give links as a mapping of up to {_MAX_FURTHER_LINKS} kinds to text, such as "
            '{"device": "d1"}.'
        )
    checked = {}
    for kind, value in links.items():
        if not is_text(kind) or not 0 < len(kind.encode()) <= MAX_KIND_BYTES:
            raise InputError(f"Name each kind of link by text of 1 to {MAX_KIND_BYTES} bytes.")
        if value is None or _is_nan(value):
            continue
        if not is_text(value):
            raise InputError(f"The link {quoted(kind)} is not valid text; give it as a string.")
        if not links_nobody(value.strip()):
            checked[kind] = cleaned_id(value, f"link {quoted(kind)}")
    return checked


def cleaned_id(given: str, name: str) -> str:
    """Trim and compose an id as a build does, or a known id could pass for a new one."""
    cleaned = given.strip()
    if cleaned.isascii():
        length = len(cleaned)
    else:
        cleaned = normalize("NFC", cleaned)
        length = len(cleaned.encode())
    if not 0 < length <= MAX_ID_BYTES or "\0" in cleaned:
        raise InputError(f"Give a {name}: text of 1 to {MAX_ID_BYTES} bytes, without NUL.")
    return cleaned


def is_text(value: object) -> bool:
    """Whether a value is a string that a message can hold, which half a surrogate pair is not."""
    return isinstance(value, str) and value.encode(errors="ignore").decode() == value


def _is_nan(value: object) -> bool:
    return isinstance(value, Real) and value != value


def is_number_between(value: object, least: float, most: float) -> bool:
    # Naming float first saves the slow check against the abstract class.
    return isinstance(value, float | Real) and least <= float(value) <= most


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {quoted(str(value))}; choose {', '.join(choices)}.")


def _check_count(name: str, value: object, most: int) -> None:
    if not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} is {value!r}; give a whole number from 1 to {most:,}.")


def _fields_that_are_set(message: pb.SearchOptions | pb.FreshReview) -> dict[str, Any]:
    return {descriptor.name: value for descriptor, value in message.ListFields()}
