"""The shape of a network: its kinds of node, and with those its kinds of link.

A *plain graph* has one kind of node, and any edges. A *review network* has reviews, reviewers,
products, and any further kinds that its snapshot lists. Each kind but the first is a kind of
*link*: an edge type of the same name, which leads from a review to a node of that kind. A review
has exactly one reviewer and one product, and one link or none of each further kind.

A build checks its network against this, and so does opening a snapshot, since the kernels check no
bounds.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from graphexp.common.terms import NO_TERM, PRIOR, REVIEWER_HISTORY, REVIEWER_PRIOR

PLAIN_KINDS = ("node",)
REVIEW_KINDS = ("review", "reviewer", "product")
"""The kinds with which every review network starts."""
REVIEW_CLASSES = ("genuine", "spam")
REQUIRED_LINKS = REVIEW_KINDS[1:]
MAX_LINKS = 32
"""Of kinds of link. A set of them fits in the bits of one number."""
_KIND_NAME = re.compile(r"[a-z][a-z0-9_]*")
# An explanation's terms are named by their kinds, so no kind may pass for another term.
_TAKEN_NAMES = (*PLAIN_KINDS, PRIOR, REVIEWER_PRIOR, REVIEWER_HISTORY, NO_TERM, "remainder")

# The same as numbers, which is what kernels and arrays hold.
REVIEW, REVIEWER, PRODUCT = range(len(REVIEW_KINDS))
REVIEWER_LINK, PRODUCT_LINK = range(len(REQUIRED_LINKS))
GENUINE, SPAM = range(len(REVIEW_CLASSES))
FIRST_LINKED_KIND = REVIEWER
"""A link's number plus this is the number of the kind that it leads to."""
NO_LINK = -1
"""Stands in an array of linked nodes where a review has no such link."""


class Shape(NamedTuple):
    kinds: tuple[str, ...]
    """The kinds of node, in the order in which nodes are numbered."""

    @property
    def is_review_network(self) -> bool:
        return self.kinds[: len(REVIEW_KINDS)] == REVIEW_KINDS

    @property
    def scored_kind(self) -> str:
        """The kind whose beliefs the detector is run for: the default kind of target."""
        return self.kinds[0]

    @property
    def links(self) -> tuple[str, ...]:
        """The kinds of link, in the order of their edge types. A plain graph has none."""
        return self.kinds[FIRST_LINKED_KIND:]

    @property
    def further_links(self) -> tuple[str, ...]:
        """The kinds of link besides the reviewer and the product."""
        return self.kinds[len(REVIEW_KINDS) :]


def node_ranges(kinds: Mapping[str, int]) -> dict[str, range]:
    """Return the node numbers of each kind, given how many nodes each kind has."""
    ranges = {}
    first = 0
    for kind, count in kinds.items():
        ranges[kind] = range(first, first + count)
        first += count
    return ranges


def can_name_further_link(name: str) -> bool:
    return bool(_KIND_NAME.fullmatch(name)) and name not in (*REVIEW_KINDS, *_TAKEN_NAMES)


def describe_misfit(
    kinds: Mapping[str, int], classes: Sequence[str], edge_types: Sequence[str]
) -> str | None:
    """Say why a network's node counts, classes and edge types fit no shape; None if they fit one.

    The answer is a clause about the network, such as "it has no product".
    """
    shape = Shape(tuple(kinds))
    if shape.kinds != PLAIN_KINDS and not shape.is_review_network:
        return (
            f"its kinds of node are {list(kinds)}, and must be {list(PLAIN_KINDS)} or start with "
            f"{list(REVIEW_KINDS)}"
        )
    for kind, count in kinds.items():
        if count < (1 if kind in PLAIN_KINDS + REVIEW_KINDS else 0):
            return f"it has no {kind}, and needs at least one"
    if not shape.is_review_network:
        return None
    for kind in shape.further_links:
        if not can_name_further_link(kind):
            return f"a kind of link is called {kind!r}, which is taken or is not a lower-case word"
    if len(shape.links) > MAX_LINKS:
        return f"it has {len(shape.links)} kinds of link, and may have {MAX_LINKS}"
    for what, given, required in (
        ("classes", classes, REVIEW_CLASSES),
        ("edge types", edge_types, shape.links),
    ):
        if tuple(given) != required:
            return f"its {what} are {list(given)}, and must be {list(required)}"
    return None
