"""What a test finds, and the file in which a snapshot keeps that."""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from graphexp.engine.graph.arrays import Ints

ITS_PRODUCT = "this product"
"""A reason's words for the product that it is about."""


class Finding(NamedTuple):
    """A signal in the numbers of a `History`."""

    kind: str
    anchor: int
    score: float
    reason: str
    reviews: Ints
    origin: tuple[int, ...]
    """The nodes that name it, together with the `mark`."""
    mark: str
    since: int
    """The day on which it first stood out."""


class Member(NamedTuple):
    review_id: str
    reviewer_id: str
    product_id: str
    time: float | None


class Removed(NamedTuple):
    """A member that the snapshot has only in its table of removed reviews."""

    number: int
    """As in a `History`."""
    digest: int
    account: int
    """The digest of its account's id."""


class Signal(NamedTuple):
    kind: str
    anchor_kind: str
    anchor_id: str
    score: float
    """Its surprise, less log10 of the number of tests of its kind."""
    reason: str
    name: str
    """The id that it proposes for its campaign. Signals of one name are of one campaign."""
    since: int
    """As in `Finding`. The earliest signal of a campaign names it."""
    members: list[Member]
    removed: list[Removed]


def in_order(signals: Iterable[Signal]) -> list[Signal]:
    """Sort them, strongest first, in a way that does not depend on how they were found."""
    return sorted(signals, key=lambda each: (-each.score, each.name, each.anchor_id, each.reason))


def signals_to_json(signals: Sequence[Signal]) -> bytes:
    return json.dumps([signal._asdict() for signal in signals], separators=(",", ":")).encode()


def signals_from_json(content: bytes) -> list[Signal]:
    signals = []
    for fields in json.loads(content):
        fields["members"] = list(map(Member._make, fields["members"]))
        fields["removed"] = list(map(Removed._make, fields["removed"]))
        signals.append(Signal(**fields))
    return signals
