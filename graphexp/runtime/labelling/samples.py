"""A labelling sample: the reviews that were drawn, and their answers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from graphexp.common.detectors import GRAPH
from graphexp.engine.audit.disagreements import Difference, difference_of
from graphexp.engine.audit.sampling import Found, Stratum, miss_rate
from graphexp.engine.audit.statistics.estimator import Bounded
from graphexp.errors import NotFoundError
from graphexp.runtime.labelling.answers import Analyst, Answer, OtherLabel, decisive, standing


def source_of(sample_id: str) -> str:
    """The source that a sample's labels have in the graph."""
    return f"sample {sample_id}"


class Item(NamedTuple):
    """One review of a sample."""

    review_id: str
    reviewer_id: str
    product_id: str
    rating: float | None
    time: float | None
    stratum: int


@dataclass(frozen=True, kw_only=True)
class Basis:
    """Whose verdicts a sample goes by."""

    detector: str = GRAPH
    against: str = ""
    """If set, it is drawn only from the reviews on which this one and `detector` disagree."""
    by_present_verdicts: bool = False
    """Otherwise a sample of arrivals goes by the verdicts on arrival."""

    @property
    def basis(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Basis)}


@dataclass(frozen=True, kw_only=True)
class Draw(Basis):
    """Which reviews a sample was drawn from, as in `Sample`. This outlasts the sample."""

    id: str
    after: int
    through: int
    has_labels: bool = False
    """Whether any label of the sample may have reached the graph."""
    is_deleted: bool = False
    busy_until: float = 0
    """A label of the sample may be on its way to the graph until this time."""

    @property
    def is_from_snapshot(self) -> bool:
        return self.after < 0

    @property
    def stands_for_reviews(self) -> bool:
        """A deleted sample's labels stay in the graph."""
        return not self.against and (self.has_labels or not self.is_deleted)


@dataclass(frozen=True, kw_only=True)
class Sample(Basis):
    id: str
    drawn_at: float
    snapshot_id: str
    """Set if it is drawn from all the reviews of a snapshot, and empty if from arrivals."""
    after: int
    """It stands for the reviews that arrived after this position, up to and including `through`."""
    through: int
    known_through: int
    """The log's position at the draw. Reviews that had a label by then were not drawn."""
    first_ingested_at: float | None = None
    """This and the next span the arrivals that it stands for. Versions up to 3 lack them."""
    last_ingested_at: float | None = None
    strata: list[Stratum]
    items: list[Item]
    answers: list[Answer] = field(default_factory=list)
    """Every one that was ever given, oldest first."""
    sent_weights: bool = False
    """Whether the graph has its labels as versions 1 and 2 sent them: weighted, with no source."""
    other_labels: Mapping[int, Sequence[OtherLabel]] = field(default_factory=dict)
    """What other sources say of the labelled reviews, by place. It is not stored."""

    @cached_property
    def standing_answers(self) -> dict[int, list[Answer]]:
        """Those of each review that has any, by its place, in the order of their first answers."""
        by_place = defaultdict(list)
        for answer in self.answers:
            by_place[answer.place].append(answer)
        return {place: kept for place, given in by_place.items() if (kept := standing(given))}

    @cached_property
    def decisive_answers(self) -> dict[int, Answer]:
        return {place: decisive(answers) for place, answers in self.standing_answers.items()}

    @cached_property
    def own_labels(self) -> dict[int, bool]:
        """Whether the sample calls each review spam that it has labelled, by its place."""
        answers = self.decisive_answers.values()
        return {answer.place: answer.is_spam for answer in answers if answer.is_label}

    @cached_property
    def labels(self) -> dict[int, bool]:
        """The same by the labels that count, which may be another source's."""
        overruling = {
            place: label.is_spam
            for place, labels in self.other_labels.items()
            for label in labels
            if label.counts
        }
        return self.own_labels | overruling

    @cached_property
    def disputed(self) -> set[int]:
        """The places of the reviews that one person or source calls spam, and another genuine."""
        places = set()
        for place, is_spam in self.own_labels.items():
            said = [answer.is_spam for answer in self.standing_answers[place] if answer.is_label]
            said += [label.is_spam for label in self.other_labels.get(place, ())]
            if any(each != is_spam for each in said):
                places.add(place)
        return places

    @property
    def waiting(self) -> list[int]:
        """The places of the reviews that have no answer, in the queue's order."""
        return [place for place in range(len(self.items)) if place not in self.standing_answers]

    @property
    def skipped(self) -> int:
        return len(self.standing_answers) - len(self.own_labels)

    def item_at(self, place: int) -> Item:
        if not 0 <= place < len(self.items):
            raise NotFoundError(f"The sample has only {len(self.items):,} reviews. Check the link.")
        return self.items[place]

    def answer_at(self, number: int) -> Answer:
        if not 0 <= number < len(self.answers):
            raise NotFoundError("The sample has no such answer. Load its page again.")
        return self.answers[number]

    def answer_of(self, analyst: Analyst, place: int) -> Answer | None:
        """The one that stands."""
        answers = self.standing_answers.get(place, ())
        return next((answer for answer in answers if answer.analyst == analyst), None)

    def state_of(self, answer: Answer) -> str:
        """One of "withdrawn", "changed", "skipped", "counts", "agrees" and "overruled"."""
        if answer.withdrawn_by:
            return "withdrawn"
        if answer != self.answer_of(answer.analyst, answer.place):
            return "changed"
        if not answer.is_label:
            return "skipped"
        if answer.is_spam != self.labels[answer.place]:
            return "overruled"
        return "counts" if answer == self.decisive_answers[answer.place] else "agrees"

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
        return miss_rate(self.strata, self.found()) if self.labels and not self.against else None

    @property
    def difference(self) -> Difference | None:
        """What a sample of disagreements tells in place of a miss rate."""
        return difference_of(self.strata, self.found()) if self.against else None

    @property
    def draw(self) -> Draw:
        draw = Draw(id=self.id, after=self.after, through=self.through, **self.basis)
        return replace(draw, has_labels=bool(self.labels))

    def with_answer(self, answer: Answer, *, seen: int) -> Self:
        """Add an answer of someone who has seen the first `seen` ones. A repeat adds nothing."""
        labels = [each for each in self.standing_answers.get(answer.place, ()) if each.is_label]
        unseen = [each for each in self.answers[seen:] if each in labels]
        is_blind = any(each.analyst != answer.analyst for each in unseen)
        if own := self.answer_of(answer.analyst, answer.place):
            takes_over = not is_blind and self.own_labels.get(answer.place) != answer.is_spam
            is_news = answer.is_label and (answer.choice != own.choice or takes_over)
            if not is_news:
                return self
        return replace(self, answers=[*self.answers, answer._replace(is_blind=is_blind)])

    def with_withdrawal(self, number: int, analyst: Analyst, at: float) -> Self:
        answers = list(self.answers)
        if not answers[number].withdrawn_by:
            answers[number] = answers[number]._replace(withdrawn_by=analyst, withdrawn_at=at)
        return replace(self, answers=answers)

    def without_weights(self, corrections: Sequence[Answer]) -> Self:
        """The sample as a source of its own, which takes over what has overruled its labels."""
        if not self.sent_weights:
            return self
        return replace(self, sent_weights=False, answers=[*self.answers, *corrections])
