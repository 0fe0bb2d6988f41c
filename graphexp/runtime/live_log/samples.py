"""A labelling sample: the reviews that were drawn, and their answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

from graphexp.engine.auditing.sampling import Bounded, Found, Stratum, miss_rate

Choice = Literal["spam", "genuine", "skip"]


class Item(NamedTuple):
    """One review of a sample."""

    review_id: str
    reviewer_id: str
    product_id: str
    rating: float | None
    time: float | None
    stratum: int


class Answer(NamedTuple):
    choice: Choice
    given_at: float


@dataclass(frozen=True, kw_only=True)
class Draw:
    """Which reviews a sample was drawn from, as in `Sample`. This outlasts the sample."""

    id: str
    after: int
    through: int
    has_labels: bool = False
    """Whether any label of the sample may have reached the graph."""
    is_deleted: bool = False

    @property
    def stands_for_reviews(self) -> bool:
        """A deleted sample's labels stay in the graph, with their weights."""
        return self.has_labels or not self.is_deleted


@dataclass(frozen=True, kw_only=True)
class Sample:
    id: str
    drawn_at: float
    snapshot_id: str
    """Set if it is drawn from all the reviews of a snapshot, and empty if from arrivals."""
    after: int
    """It stands for the reviews that arrived after this position, up to and including `through`."""
    through: int
    known_through: int
    """The log's position at the draw. Reviews that had a label by then were not drawn."""
    strata: list[Stratum]
    items: list[Item]
    answers: dict[int, Answer] = field(default_factory=dict)
    """By the place in `items`, in the order in which they were given."""

    @property
    def labels(self) -> dict[int, bool]:
        """Whether each labelled item is spam, by its place."""
        choices = {place: answer.choice for place, answer in self.answers.items()}
        return {place: choice == "spam" for place, choice in choices.items() if choice != "skip"}

    def found(self, label_count: int | None = None) -> list[Found]:
        """What the labels show of each stratum: all of them, or the first so many."""
        labels, spam = [0] * len(self.strata), [0] * len(self.strata)
        for place, is_spam in list(self.labels.items())[:label_count]:
            labels[self.items[place].stratum] += 1
            spam[self.items[place].stratum] += is_spam
        return list(map(Found, labels, spam))

    @property
    def miss_rate(self) -> Bounded | None:
        """Before the first label, a rate would rest on the earlier labels alone, and mislead."""
        return miss_rate(self.strata, self.found()) if self.labels else None

    @property
    def draw(self) -> Draw:
        return Draw(
            id=self.id, after=self.after, through=self.through, has_labels=bool(self.labels)
        )

    def with_answers(self, answers: Mapping[int, Answer]) -> Self:
        """Each takes the place of any that its review has."""
        merged = {**self.answers, **answers}
        in_order = sorted(merged, key=lambda place: merged[place].given_at)
        return replace(self, answers={place: merged[place] for place in in_order})
