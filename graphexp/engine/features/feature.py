"""What a feature is: a plain function of the facts of one node, and how priors may use it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from graphexp.engine.graph.arrays import Floats, Ints

NOTHING, RATINGS, DAYS = range(3)
"""What a feature needs. A node that has none of that lacks the feature."""
HIGH, LOW = 1, -1
FURTHER_LINKS = "further links"
"""Among a feature's kinds, this stands for every kind of link after the product."""
BINS = 32
WEEKS_COMPARED = 26


class ReviewFacts(NamedTuple):
    """What a feature of a review can read."""

    rating: float
    """From 0, the bottom of the scale, to 1, its top."""
    day: float
    """Whole days since 1970."""
    product_mean: float
    product_first_day: float
    account_reviews: int


class LinkedFacts(NamedTuple):
    """What a feature of a linked node, such as a reviewer, can read of that node's reviews."""

    reviews: int
    ratings: Floats
    """Of those that have one."""
    product_means: Floats
    """For each of `ratings`, the mean of its product."""
    days: Floats
    """Of those that have one, ascending."""
    bins: Ints
    """Scratch space for `BINS` counts."""
    accounts: int = 0
    """The number of different ones. It is counted only for a further link."""


class Tally(NamedTuple):
    """The reviews of one product, up to some day."""

    reviews: int
    newcomers: int
    """Those that were written on their account's first day."""


class Decided(NamedTuple):
    """The decisions that stand on a product's reviews, and on those of all products."""

    spam: int
    genuine: int
    all_spam: int
    all_genuine: int


class Burst(NamedTuple):
    """A product's first reviews at the same end of the scale as one that arrives.

    Both counts are 0 unless that is a first review with an extreme rating too.
    """

    days: int
    inside: int
    """Those of the last so many days."""
    before: int
    """Those of the year before these."""


class PastFacts(NamedTuple):
    """What was known when a review's day began. Removed reviews count too.

    Leaving out the day itself makes these the same in whatever order its reviews come.
    """

    rating: float
    """The review's own. This and the next two are NaN if unknown."""
    product_mean: float
    product_age: float
    """In days."""
    ever: Tally
    half_year: Tally
    """The last week, and the `WEEKS_COMPARED` before it."""
    week: Tally
    decided_ever: Decided
    decided_in_half_year: Decided
    decided_in_month: Decided
    account_cleared: int
    """The decisions for genuine that stand on the account and on its reviews."""
    bursts: tuple[Burst, Burst, Burst]


@dataclass(frozen=True, kw_only=True)
class Feature:
    kinds: tuple[str, ...]
    """Those of the nodes that have it: the review alone, or any linked kinds."""
    needs: int = NOTHING
    suspicious: int = 0
    """`HIGH` or `LOW` makes it part of SpEagle's prior, and so changes every computed prior."""
    is_learnable: bool = True
    """Whether `tune` may use it. One that restates another would only split what that adds."""
    least_reviews: int = 0
    """To a learned prior, an account with fewer reviews lacks it.

    All such accounts would have the same value, which would pass for a reason and is none.
    """
    followed_up_to: int = 0
    """An event updates it in an account's other reviews while the account has at most this many.

    Otherwise a review keeps the value that it had on arrival, until the next compaction.
    """
    compute: Callable[[Any], float]

    @property
    def name(self) -> str:
        return self.compute.__name__
