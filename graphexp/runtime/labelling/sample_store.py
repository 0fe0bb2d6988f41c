"""The labelling samples, which stay in the store until someone deletes them. See docs/formats.md.

Each has a file. An index lists the reviews that each stands for, and alone says which exist.
"""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace

from graphexp.common.threads import map_ahead
from graphexp.engine.audit.sampling import Stratum
from graphexp.engine.snapshot.erased import ERASED, Erased, read_erased
from graphexp.errors import NotFoundError, quoted
from graphexp.runtime import migrations
from graphexp.runtime.labelling.answers import Analyst, Answer
from graphexp.runtime.labelling.samples import Draw, Item, Sample
from graphexp.storage import Location
from graphexp.storage.documents import Document, Documents

SAMPLE_VERSION = 4
SAMPLES_FOLDER = "samples"

_INDEX = "index"
_ERASURE = Analyst("an erasure", "")
_READ_AT_ONCE = 8  # Each read from a bucket is mostly a wait.
_SENDING_SECONDS = 60  # Storing and sending an answer takes less.


class SampleStore:
    """Those of the live graph in the store `root`. Every replica sees the same ones."""

    def __init__(self, root: Location) -> None:
        self._root = root
        self._documents = Documents(
            root / SAMPLES_FOLDER,
            format_name="graphexp-samples",
            version=SAMPLE_VERSION,
            remedy="Labelling samples are kept there. Let the service write to its store, and see "
            "that it has room.",
        )

    def draws(self) -> list[Draw]:
        """Every draw so far, oldest first. Those of deleted samples are among them."""
        return self._documents.read(_INDEX, _parse_index) or []

    def get(self, sample_id: str) -> Sample:
        found = self.samples_of([_draw_of(sample_id, self.draws())])
        if not found:
            raise _no_sample_error(sample_id)
        return found[0]

    def samples_of(self, draws: Sequence[Draw]) -> list[Sample]:
        """A sample that has been deleted meanwhile is left out."""

        def read(draw: Draw) -> Sample | None:
            return self._documents.read(draw.id, _parse_sample)

        return [sample for sample in map_ahead(read, draws, threads=_READ_AT_ONCE) if sample]

    def add(self, sample: Sample, earlier: Sequence[Draw]) -> bool:
        """Keep a new sample. Returns False if another was drawn since `earlier` was read."""
        earlier_ids = [draw.id for draw in earlier]

        def append(draws: list[Draw]) -> list[Draw]:
            is_next = [draw.id for draw in draws] == earlier_ids
            return [*draws, sample.draw] if is_next else draws

        self._add_document(sample)
        self._edit_index(append)
        # The index is read again, since a write to a bucket may succeed and yet be repeated.
        was_added = any(draw.id == sample.id for draw in self.draws())
        if not was_added:
            self._documents.delete(sample.id)
        return was_added

    def mark_labelled(self, sample_id: str) -> None:
        """Call this before a label is stored, so that every replica sees to its being sent."""
        now = time.time()

        def mark(draws: list[Draw]) -> list[Draw]:
            draw = _draw_of(sample_id, draws)
            if draw.busy_until > now + _SENDING_SECONDS:  # So most answers leave the index alone.
                return draws
            marked = replace(draw, has_labels=True, busy_until=now + 2 * _SENDING_SECONDS)
            return [marked if each is draw else each for each in draws]

        self._edit_index(mark)

    def edit(self, sample_id: str, change: Callable[[Sample], Sample]) -> Sample:
        """Returns the sample as it then is. `change` may be called again, even on its result."""

        def change_document(stored: Document | None) -> Document | None:
            if stored is None:
                raise _no_sample_error(sample_id)
            before = _parse_sample(stored)
            after = change(before)
            return None if after == before else _stored_form(after)

        if not re.fullmatch(r"[0-9a-f]{12}", sample_id):  # Other text could name another file.
            raise _no_sample_error(sample_id)
        self._documents.update(sample_id, change_document)
        return self.get(sample_id)

    def delete(self, sample_id: str) -> None:
        def mark(draws: list[Draw]) -> list[Draw]:
            # One that is marked already is deleted again, since that may have broken off.
            if all(draw.id != sample_id for draw in draws):
                raise _no_sample_error(sample_id)
            return [
                replace(draw, is_deleted=True) if draw.id == sample_id else draw for draw in draws
            ]

        self._edit_index(mark)
        self._documents.delete(sample_id)

    def take_over(self, stored: Document) -> None:
        """Keep a sample that was stored elsewhere, unless it is here or has been deleted."""
        sample = _parse_sample(stored)

        def is_listed(draws: list[Draw]) -> bool:
            return any(draw.id == sample.id for draw in draws)

        if not is_listed(self.draws()):
            self._add_document(sample)
            self._edit_index(lambda draws: draws if is_listed(draws) else [*draws, sample.draw])

    def forget(self, erased: Erased) -> None:
        """Take erased reviews out of every sample, even one that a crash has left unlisted."""

        def changed(stored: Document | None) -> Document | None:
            if stored is None:
                return None
            before = _parse_sample(stored)
            after = _without(before, erased)
            return None if after == before else _stored_form(after)

        for name in set(self._documents.names()) - {_INDEX}:
            self._documents.update(name, changed)

    def _add_document(self, sample: Sample) -> None:
        """An account may have been erased since its review was drawn."""
        self._documents.add(sample.id, _stored_form(_without(sample, read_erased(self._root))))

    def _edit_index(self, change: Callable[[list[Draw]], list[Draw]]) -> None:
        def change_document(stored: Document | None) -> Document | None:
            before = _parse_index(stored) if stored else []
            after = change(before)
            return None if after == before else {"draws": [asdict(draw) for draw in after]}

        self._documents.update(_INDEX, change_document)


def _without(sample: Sample, erased: Erased) -> Sample:
    """An erased review counts as skipped. Its place stays, since open pages refer to places."""
    items, answers = list(sample.items), list(sample.answers)
    for place, item in enumerate(items):
        if erased.has("review", item.review_id) or erased.has("reviewer", item.reviewer_id):
            items[place] = Item(ERASED, ERASED, ERASED, None, None, item.stratum)
            answers = [
                each._replace(choice="skip") if each.place == place else each for each in answers
            ]
            answers.append(Answer(place, "skip", time.time(), _ERASURE))
    return replace(sample, items=items, answers=answers)


def _draw_of(sample_id: str, draws: Sequence[Draw]) -> Draw:
    for draw in draws:
        if draw.id == sample_id and not draw.is_deleted:
            return draw
    raise _no_sample_error(sample_id)


def _no_sample_error(sample_id: str) -> NotFoundError:
    return NotFoundError(
        f"There is no sample {quoted(sample_id)}. If it was deleted, its labels stay in the graph. "
        "Check the link, or draw a new one."
    )


def _parse_index(stored: Document) -> list[Draw]:
    return [Draw(**each) for each in stored["draws"]]


def _stored_form(sample: Sample) -> Document:
    """Every value has its name, so that a later version can add to it."""
    stored = {each.name: getattr(sample, each.name) for each in fields(sample)}
    del stored["other_labels"]
    return stored | {
        "strata": [stratum._asdict() for stratum in sample.strata],
        "items": [item._asdict() for item in sample.items],
        "answers": [_stored_answer(answer) for answer in sample.answers],
    }


def _stored_answer(answer: Answer) -> Document:
    return answer._asdict() | {
        "analyst": answer.analyst._asdict(),
        "withdrawn_by": answer.withdrawn_by._asdict() if answer.withdrawn_by else None,
    }


def _parse_sample(stored: Document) -> Sample:
    stored = migrations.current_sample(stored)
    stored["strata"] = [Stratum(**each) for each in stored["strata"]]
    stored["items"] = [Item(**each) for each in stored["items"]]
    stored["answers"] = [_parse_answer(each) for each in stored["answers"]]
    return Sample(**stored)


def _parse_answer(stored: Document) -> Answer:
    stored["analyst"] = Analyst(**stored["analyst"])
    if stored.get("withdrawn_by"):
        stored["withdrawn_by"] = Analyst(**stored["withdrawn_by"])
    return Answer(**stored)
