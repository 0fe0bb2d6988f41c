"""The store's folder `shadows/`: which shadows there are, and their histories."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.common.durable import held, temporary_path_beside
from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.file_format import detector_to_json
from graphexp.engine.live.ledger import Ledger, writing
from graphexp.engine.live.served_detectors import identity_of
from graphexp.engine.shadows.history import History, Stage
from graphexp.engine.snapshot import Snapshot, cache, cleaning, store
from graphexp.errors import InputError, NotFoundError, quoted
from graphexp.storage import BucketPath, Location, update_file
from graphexp.storage.documents import Document, Documents

FORMAT, FORMAT_VERSION = "graphexp-shadows", 1
MOST_SHADOWS = 3
"""Each takes as much memory and processor time as the graph that serves."""

_INDEX = "index"
_HISTORIES_FOLDER = "histories"


def _new_id() -> str:
    return secrets.token_hex(8)


@dataclass(kw_only=True)
class Shadow:
    id: str = field(default_factory=_new_id)
    """It names the history and the keys in Redis, since a name is a user's text."""
    name: str
    since: int | None
    """It judges the events after this position as they come. None while it serves."""
    content: dict[str, Any]
    """This and the next are those of its `Stage` at `since`."""
    notes: dict[str, Any] = field(default_factory=dict)
    serves_as: str = field(default="", compare=False)
    """If it was promoted or replaced: the `identity_of` the serving detector while it is that."""

    @property
    def detector(self) -> Detector:
        return Stage(0, self.content, self.notes).detector

    def serves(self, snapshot: Snapshot) -> bool:
        return bool(self.serves_as) and self.serves_as == identity_of(snapshot.detector)


@dataclass(kw_only=True)
class Promotion:
    """The last one that was asked for."""

    name: str
    build: int = 0
    """The number of its build in the store, once that is there."""
    problem: str = ""
    attempts: int = 0
    """The number of times that its build has begun, while it is open."""

    @property
    def is_open(self) -> bool:
        return not (self.build or self.problem)


@dataclass
class Index:
    entries: list[Shadow] = field(default_factory=list)
    promotion: Promotion | None = None

    @property
    def names(self) -> set[str]:
        """With that of one which serves, since a rollback makes it a shadow again."""
        return {entry.name for entry in self.entries}

    def beside(self, serving: Snapshot) -> list[Shadow]:
        """Return the shadows of a snapshot.

        The store's current snapshot thus settles the roles, so a promotion or a rollback is atomic.
        """
        return [entry for entry in self.entries if not entry.serves(serving)]

    def find(self, name: str, serving: Snapshot) -> Shadow:
        shadows = {shadow.name: shadow for shadow in self.beside(serving)}
        if name in shadows:
            return shadows[name]
        if any(entry.name == name for entry in self.entries):
            raise InputError(
                f'{quoted(name)} is the detector that serves, so audits call it "graph". To make '
                "it a shadow again, roll back or promote another."
            )
        remedy = f"choose from {', '.join(map(quoted, shadows))}" if shadows else "there is none"
        raise NotFoundError(f"No shadow is called {quoted(name)}; {remedy}.")


class Shadows:
    """Those of the store at `root`. Any process may read and change them."""

    def __init__(self, root: Location) -> None:
        self.root = root
        folder = root / store.SHADOWS_FOLDER
        remedy = "Shadows are kept in the store, so let this process write there."
        self._documents = Documents(
            folder, format_name=FORMAT, version=FORMAT_VERSION, remedy=remedy
        )
        self._histories = folder / _HISTORIES_FOLDER
        self._draft: Path | None = None

    def read(self) -> Index:
        return self._documents.read(_INDEX, _parse) or Index()

    def edit(self, change: Callable[[Index], None]) -> None:
        """Change the index, unless `change` raises. In a bucket, that may be called again."""

        def changed(document: Document | None) -> Document:
            index = _parse(document) if document else Index()
            change(index)
            return asdict(index)

        self._documents.update(_INDEX, changed)

    def note_roles(self, current: Snapshot) -> Index:
        """Note the serving detector's thresholds, and from where a former one goes on with its own.

        Returns the index as it then is.
        """
        index = self.read()
        if not index.entries:
            return index
        content = detector_to_json(current.detector)

        def out_of_date(index: Index) -> list[Shadow]:
            return [
                each
                for each in index.entries
                if each.serves(current) != (each.since is None)
                or (each.serves(current) and each.content != content)
            ]

        def note(index: Index) -> None:
            for entry in out_of_date(index):
                if entry.serves(current):
                    entry.since, entry.content = None, content
                else:
                    entry.since = Ledger(self.root).last_position()

        if not out_of_date(index) or store.read_index(self.root).current != current.id:
            return index
        self.edit(note)
        return self.read()

    def history_of(self, shadow: Shadow) -> History:
        path, since = self._history_path(shadow.id), shadow.since
        try:
            history = History.from_bytes(path.read_bytes(), path)
        except FileNotFoundError:
            return History(since or 0, [Stage(0, shadow.content, shadow.notes)])
        if since is None or history.position < since:  # It has served meanwhile.
            history.stages.append(Stage(since or history.position, shadow.content, shadow.notes))
        return history

    def save(self, shadow: Shadow, history: History) -> None:
        self._write(shadow.id, history)
        if all(entry.id != shadow.id for entry in self.read().entries):  # It has just been dropped.
            self.delete_strays()

    def forget_reviews(self, reviews: NDArray[np.uint64]) -> None:
        """Take these digests out of every history, and make every shadow start again.

        Each gets a new id, so the keeper ends its process and deletes its records in Redis. The
        next process starts from the snapshot that serves. It is safe to repeat.
        """

        def renew(index: Index) -> None:
            for place, entry in enumerate(index.entries):
                history = self.history_of(entry)
                history.forget(reviews)
                index.entries[place] = replace(entry, id=_new_id())
                self._write(index.entries[place].id, history)

        if self.read().entries:
            self.edit(renew)
        self.delete_strays()

    @contextmanager
    def draft_folder(self, shadow: Shadow) -> Iterator[Path]:
        """Give a folder to build in, which is deleted again. It is in the store if it can be."""
        parent = self.root / store.SHADOWS_FOLDER
        if isinstance(parent, BucketPath):
            parent = cache.cache_folder()
        if not os.access(parent, os.W_OK):
            parent = Path(tempfile.gettempdir())
        self._draft = folder = temporary_path_beside(parent / shadow.id)
        try:
            folder.mkdir(mode=0o700)
            with held(folder):
                yield folder
        finally:
            self.delete_draft()

    def delete_draft(self) -> None:
        """Delete the last `draft_folder`. A process that ends at once calls this first."""
        if self._draft:
            shutil.rmtree(self._draft, ignore_errors=True)

    def delete_strays(self) -> None:
        """Delete what is left of shadows that the index no longer has, and of killed builds."""

        def delete(index: Index) -> None:  # Under the index's lock, no history is about to join.
            wanted = {self._history_path(entry.id) for entry in index.entries}
            with writing(self._histories):
                for path in set(self._history_paths()) - wanted:
                    path.unlink()
            if isinstance(folder := self.root / store.SHADOWS_FOLDER, Path):
                cleaning.delete_abandoned_drafts(folder)
                for draft in folder.glob(".*.partial"):
                    if all(entry.id not in draft.name for entry in index.entries):
                        shutil.rmtree(draft, ignore_errors=True)

        if self._documents.names():
            self.edit(delete)

    def _write(self, shadow_id: str, history: History) -> None:
        with writing(self._histories):
            update_file(self._history_path(shadow_id), lambda _earlier: history.to_bytes())

    def _history_path(self, shadow_id: str) -> Location:
        return self._histories / f"{shadow_id}.bin"

    def _history_paths(self) -> list[Location]:
        if isinstance(self._histories, BucketPath):
            return [stored.path for stored in self._histories.objects()]
        return [*self._histories.glob("*.bin")]


def _parse(document: Document) -> Index:
    promotion = document["promotion"]
    entries = [Shadow(**entry) for entry in document["entries"]]
    return Index(entries, Promotion(**promotion) if promotion else None)
