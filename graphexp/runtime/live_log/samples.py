"""The labelling queue's samples, as Redis stores them. Every replica sees the same ones."""

import json
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Literal, NamedTuple, Self

from graphexp.engine.auditing.sampling import Found, Stratum
from graphexp.errors import NotFoundError, SnapshotError, quoted
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link, as_dict
from graphexp.runtime.job_queue.script import Script

SAMPLE_VERSION = 1

Choice = Literal["spam", "genuine", "skip"]

_ADD = Script("live/add_sample")
_ANSWER = Script("live/answer_sample")
_CONTENT_FIELD = b"sample"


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
class Sample:
    id: str
    drawn_at: float
    snapshot_id: str
    """Set if it is drawn from all the reviews of a snapshot, and empty if from arrivals."""
    after: int
    """It stands for the reviews that arrived after this position, up to and including `through`."""
    through: int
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

    def content(self) -> str:
        """The stored form of all but the answers."""
        fields = asdict(self)
        del fields["answers"]
        return json.dumps({"version": SAMPLE_VERSION, **fields})

    @classmethod
    def parse(cls, stored: dict[bytes, bytes]) -> Self:
        fields = json.loads(stored[_CONTENT_FIELD])
        if fields.pop("version") > SAMPLE_VERSION:
            raise SnapshotError("A sample is in a newer format. Upgrade graphexp-audit.")
        fields["strata"] = [Stratum(*stratum) for stratum in fields["strata"]]
        fields["items"] = [Item(*item) for item in fields["items"]]
        answers = {
            int(place): Answer(*json.loads(answer))
            for place, answer in stored.items()
            if place != _CONTENT_FIELD
        }
        in_order = sorted(answers, key=lambda place: answers[place].given_at)
        return cls(**fields, answers={place: answers[place] for place in in_order})


class Samples(NamedTuple):
    kept: list[Sample]
    """Oldest first."""
    stored_list: bytes
    """Their ids as they were read, by which a later write sees that nothing came between."""


class SampleStore:
    def __init__(self, link: Link, keys: Keys) -> None:
        self._link, self._keys = link, keys

    def get(self, sample_id: str) -> Sample:
        # Other text could name another key.
        well_formed = re.fullmatch(r"[0-9a-f]{12}", sample_id)
        stored = self._link.call("HGETALL", self._keys.sample(sample_id)) if well_formed else None
        if not stored:
            raise NotFoundError(
                f"There is no sample {quoted(sample_id)}. It may have expired, and then its labels "
                "stay in the graph. Draw a new one."
            )
        return Sample.parse(as_dict(stored))

    def all(self) -> Samples:
        stored_list = self._link.call("GET", self._keys.samples) or b""
        kept = []
        for sample_id in stored_list.decode().split():
            with suppress(NotFoundError):
                kept.append(self.get(sample_id))
        return Samples(kept, stored_list)

    def add(self, sample: Sample, before: Samples, seconds: int) -> bool:
        """Keep a sample for so long. Returns False if another was added since `before` was read."""
        was_added = self._link.run(
            _ADD,
            {"samples": self._keys.samples, "sample": self._keys.sample(sample.id)},
            list_before=before.stored_list,
            list_after=" ".join(each.id for each in (*before.kept, sample)),
            content=sample.content(),
            seconds=seconds,
        )
        return bool(was_added)

    def answer(self, sample_id: str, place: int, answer: Answer) -> Sample:
        """Store an answer in place of any earlier one, and return the sample as it then is."""
        keys = {"sample": self._keys.sample(sample_id)}
        self._link.run(_ANSWER, keys, place=place, answer=json.dumps(answer))
        return self.get(sample_id)
