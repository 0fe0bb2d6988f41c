"""What some decisions change, or would change, as a worker tells it."""

from typing import Any, NamedTuple, Self

MOST_LISTED = 1000
"""Of each group of reviews."""


class ChangedReviews(NamedTuple):
    flagged: bool
    """Their verdict afterwards."""
    are_own: bool
    """Whether they are targets or have one as their account or link. Others are only reached."""
    total: int
    reviews: list[tuple[str, str, str]]
    """The ids of the first ones, each with those of its account and its product."""


class ChangedLink(NamedTuple):
    kind: str
    id: str
    incriminated: bool
    """Whether it is afterwards."""
    accounts: int


class Effects(NamedTuple):
    groups: list[ChangedReviews]
    """None of them is empty."""
    links: list[ChangedLink]
    is_settled: bool
    """If not, BP has work left, which may change further verdicts."""

    @classmethod
    def from_json(cls, fields: list[Any]) -> Self:
        groups, links, is_settled = fields
        return cls(
            list(map(ChangedReviews._make, groups)), list(map(ChangedLink._make, links)), is_settled
        )

    def total(self, *, flagged: bool) -> int:
        return sum(group.total for group in self.groups if group.flagged == flagged)
