"""The shape of a network: its kinds of node, its edge types, and what is scored.

Code that relies on a shape reads it from here. A build checks its network against the shape, and
so does opening a snapshot, since the kernels check no bounds.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Link(NamedTuple):
    """An edge type of which every scored node has exactly one edge, as that edge's source."""

    edge_type: str
    target_kind: str
    """The kind of node at the other end."""


@dataclass(frozen=True, kw_only=True)
class Shape:
    name: str
    """What messages call a network of this shape."""
    kinds: tuple[str, ...]
    """The kinds of node, in the order in which nodes are numbered. The scored kind is first."""
    links: tuple[Link, ...] = ()
    """All the edge types, in their stored order. Empty where the user chooses the edges freely."""
    classes: tuple[str, ...] = ()
    """Empty where the user chooses them."""

    @property
    def scored_kind(self) -> str:
        """The kind whose beliefs the detector is run for: the default kind of target."""
        return self.kinds[0]

    @property
    def edge_types(self) -> tuple[str, ...]:
        return tuple(link.edge_type for link in self.links)


REVIEW_NETWORK = Shape(
    name="review network",
    kinds=("review", "reviewer", "product"),
    links=(Link("reviewer", target_kind="reviewer"), Link("product", target_kind="product")),
    classes=("genuine", "spam"),
)
PLAIN_GRAPH = Shape(name="plain graph", kinds=("node",))
SHAPES = (REVIEW_NETWORK, PLAIN_GRAPH)

# The review network again as numbers, which is what kernels and arrays hold.
REVIEW = REVIEW_NETWORK.kinds.index("review")
REVIEWER = REVIEW_NETWORK.kinds.index("reviewer")
PRODUCT = REVIEW_NETWORK.kinds.index("product")
REVIEWER_LINK = REVIEW_NETWORK.edge_types.index("reviewer")
PRODUCT_LINK = REVIEW_NETWORK.edge_types.index("product")
LINKS_PER_REVIEW = len(REVIEW_NETWORK.links)
GENUINE = REVIEW_NETWORK.classes.index("genuine")
SPAM = REVIEW_NETWORK.classes.index("spam")


def shape_of(kinds: Iterable[str]) -> Shape:
    """The shape with these kinds of node, in this order. Raises ValueError if there is none."""
    given = tuple(kinds)
    for shape in SHAPES:
        if shape.kinds == given:
            return shape
    raise ValueError(f"no shape has the kinds {given}")


def node_ranges(kinds: Mapping[str, int]) -> dict[str, range]:
    """Return the node numbers of each kind, given how many nodes each kind has."""
    ranges = {}
    first = 0
    for kind, count in kinds.items():
        ranges[kind] = range(first, first + count)
        first += count
    return ranges


def describe_misfit(
    kinds: Mapping[str, int], classes: Sequence[str], edge_types: Sequence[str]
) -> str | None:
    """Say why a network's node counts, classes and edge types fit no shape; None if they fit one.

    The answer is a clause about the network, such as "it has no product".
    """
    try:
        shape = shape_of(kinds)
    except ValueError:
        known = " or ".join(str(list(shape.kinds)) for shape in SHAPES)
        return f"its kinds of node are {list(kinds)}, and must be {known}"
    for kind, count in kinds.items():
        if count < 1:
            return f"it has no {kind}, and a {shape.name} needs at least one"
    for what, given, required in (
        ("classes", classes, shape.classes),
        ("edge types", edge_types, shape.edge_types),
    ):
        if required and tuple(given) != required:
            return f"its {what} are {list(given)}, and a {shape.name}'s must be {list(required)}"
    return None
