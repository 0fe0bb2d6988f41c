"""What a caller may ask for, checked once for the CLI, Python and gRPC."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Self, TypedDict

from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb

METHODS = {"ge-g": pb.METHOD_GE_G, "ge-l": pb.METHOD_GE_L, "exact": pb.METHOD_EXACT}
VARIANTS = {
    "auto": pb.VARIANT_UNSPECIFIED,
    "chain": pb.VARIANT_CHAIN,
    "star": pb.VARIANT_STAR,
    "tree": pb.VARIANT_TREE,
}
MAX_SIZE = 16
MAX_BEAM = 32
MAX_BUDGET = 1_000_000_000
MAX_ID_BYTES = 1024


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
    """How to search for explaining trees. The proto message of this name describes each field."""

    method: str = "ge-g"
    size: int = 5
    beam: int = 3
    prune: float = 0.0
    variant: str = "auto"
    tolerance: float | None = None
    budget: int = 1_000_000

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("variant", VARIANTS)):
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} is {quoted(str(value))}; choose {', '.join(choices)}.")
        for name, most in (("size", MAX_SIZE), ("beam", MAX_BEAM), ("budget", MAX_BUDGET)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not 1 <= int(value) <= most:
                raise InputError(f"{name} is {value!r}; give a whole number from 1 to {most:,}.")
        if not _within(self.prune, 0, 1) or self.prune == 1:
            raise InputError(f"prune is {self.prune!r}; give a share from 0 to below 1.")
        if self.tolerance is not None and not _within(self.tolerance, 0, math.inf):
            raise InputError(f"tolerance is {self.tolerance!r}; give a distance of 0 or more.")
        if self.prune and self.method == "ge-l":
            raise InputError("prune does not apply to ge-l; leave it out, or use method ge-g.")
        if self.variant != "auto" and self.method != "ge-l":
            raise InputError("variant applies to ge-l only; leave it out, or use method ge-l.")

    def to_proto(self) -> pb.SearchOptions:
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
        """Read the wire form, where an unset field means its default."""
        given = {described.name: value for described, value in message.ListFields()}
        for name, choices in (("method", METHODS), ("variant", VARIANTS)):
            if name in given:
                names = {number: text for text, number in choices.items()}
                given[name] = names.get(given[name], str(given[name]))
        return cls(**given)


@dataclass(frozen=True, slots=True, kw_only=True)
class FreshReview:
    """A review newer than the snapshot. The proto message of this name describes each field."""

    reviewer_id: str
    product_id: str
    prior: float
    review_id: str = "fresh"
    reviewer_prior: float | None = None
    product_prior: float | None = None

    def __post_init__(self) -> None:
        for name in ("review_id", "reviewer_id", "product_id"):
            value = getattr(self, name)
            # As in a table, or padding would turn a known account into a new one.
            value = (
                value.strip().encode(errors="replace").decode() if isinstance(value, str) else ""
            )
            object.__setattr__(self, name, value)
            if not 0 < len(value.encode()) <= MAX_ID_BYTES:
                raise InputError(
                    f"A fresh review needs a {name}: text of 1 to {MAX_ID_BYTES} bytes."
                )
        check_probability("prior", self.prior)
        for name in ("reviewer_prior", "product_prior"):
            if (value := getattr(self, name)) is not None:
                check_probability(name, value)

    def to_proto(self) -> pb.FreshReview:
        return pb.FreshReview(**{name: getattr(self, name) for name in self.__slots__})

    @classmethod
    def from_proto(cls, message: pb.FreshReview) -> Self:
        given = {described.name: value for described, value in message.ListFields()}
        return cls(**{"reviewer_id": "", "product_id": "", "prior": None, **given})


Target = str | FreshReview


@dataclass(frozen=True, slots=True, kw_only=True)
class AuditOptions:
    """What to audit. The proto message of this name describes each field."""

    search: SearchOptions = field(default_factory=SearchOptions)
    threshold: float | None = None
    top: float | None = None
    ids: Sequence[str] | None = None
    flagged_only: bool = False
    by: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.threshold is not None:
            check_probability("threshold", self.threshold)
            if self.top is not None:
                raise InputError("Both threshold and top are given; choose one.")
        if self.top is not None and (not _within(self.top, 0, 1) or self.top == 0):
            raise InputError(f"top is {self.top!r}; give a share above 0 and up to 1.")
        for name in ("ids", "by"):
            if (given := getattr(self, name)) is not None:
                values = tuple(given)  # It may be a generator, or a column of a data frame.
                if isinstance(given, str) or not all(isinstance(v, str) for v in values):
                    raise InputError(f"{name} must be a list of strings.")
                object.__setattr__(self, name, values)
        if self.ids == ():
            raise InputError("The list of ids is empty; give some, or none to audit everything.")

    def to_proto(self) -> pb.AuditOptions:
        message = pb.AuditOptions(
            search=self.search.to_proto(),
            target_ids=self.ids,
            flagged_only=self.flagged_only,
            by=self.by,
        )
        if self.threshold is not None:
            message.threshold = self.threshold
        if self.top is not None:
            message.top = self.top
        return message

    @classmethod
    def from_proto(cls, message: pb.AuditOptions) -> Self:
        rule = message.WhichOneof("rule")
        return cls(
            search=SearchOptions.from_proto(message.search),
            threshold=message.threshold if rule == "threshold" else None,
            top=message.top if rule == "top" else None,
            ids=list(message.target_ids) or None,
            flagged_only=message.flagged_only,
            by=tuple(message.by),
        )


def check_probability(name: str, value: object) -> None:
    """Refuse anything but a number from 0 to 1; NaN is refused too."""
    if not _within(value, 0, 1):
        raise InputError(f"{name} is {value!r}; give a probability from 0 to 1.")


def _within(value: object, least: float, most: float) -> bool:
    return isinstance(value, Real) and least <= float(value) <= most
