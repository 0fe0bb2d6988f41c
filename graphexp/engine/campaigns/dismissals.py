"""What moderators have said is no campaign. It changes no verdict and no label.

A dismissal is of reviews, not of a campaign's id. So it outlasts a merge, a compaction and a
rebuild, and a campaign that gains a review is open again. The store keeps only the ids' digests.
"""

import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from graphexp.common.events import MAX_REASON_BYTES
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.snapshot.store import CAMPAIGNS_FOLDER, is_store
from graphexp.errors import InputError, NotFoundError, quoted
from graphexp.storage import Location
from graphexp.storage.documents import Document, Documents

DISMISSALS_VERSION = 1

_DOCUMENT = "dismissals"
_ID_BYTES = 6


@dataclass(frozen=True, kw_only=True)
class Dismissal:
    id: str
    reviews: frozenset[int]
    """The digests of their ids. No review is in two dismissals that stand."""
    by: str
    reason: str
    time: float
    """In Unix seconds."""
    is_whole: bool = False
    """Whether it left open none of the campaign's reviews that the moderator saw."""
    undone_by: str = ""
    undone_at: float | None = None

    @property
    def stands(self) -> bool:
        return self.undone_at is None


class Dismissals:
    """Those of the store `root`. Every replica sees the same ones."""

    def __init__(self, root: Location) -> None:
        self._root = root
        self._documents = Documents(
            root / CAMPAIGNS_FOLDER,
            format_name="graphexp-dismissals",
            version=DISMISSALS_VERSION,
            remedy="Dismissed campaigns are kept there. Let the service write to that folder, and "
            "see that it has room.",
        )
        self._last_read: tuple[Document | None, frozenset[int]] = None, frozenset()

    def history(self) -> list[Dismissal]:
        """All that were ever made, oldest first."""
        return self._documents.read(_DOCUMENT, _parse) or []

    def reviews(self) -> frozenset[int]:
        """The `id_digest` of each review that is dismissed now."""
        return self._documents.read(_DOCUMENT, self._dismissed_in) or frozenset()

    def check_writable(self) -> None:
        """Raise if nothing can be dismissed here."""
        self._require_store()
        self._documents.check_writable()

    def dismiss(
        self, review_ids: Iterable[str], *, by: str, reason: str, is_whole: bool = False
    ) -> str:
        """Dismiss those of the reviews that are not dismissed yet. It is safe to repeat.

        Returns the id of the dismissal, which is not stored if it would have no review.
        """
        if len(reason.encode()) > MAX_REASON_BYTES:
            raise InputError(f"The reason is too long; give at most {MAX_REASON_BYTES:,} bytes.")
        asked = Dismissal(
            id=secrets.token_hex(_ID_BYTES),
            reviews=frozenset(map(id_digest, review_ids)),
            by=by,
            reason=reason,
            time=time.time(),
            is_whole=is_whole,
        )

        def add(history: list[Dismissal]) -> list[Dismissal]:
            new = asked.reviews - dismissed_by(history)
            return [*history, replace(asked, reviews=new)] if new else history

        self._edit(add)
        return asked.id

    def undo(self, dismissal_id: str, *, by: str) -> None:
        """Take a dismissal back. It stays in the history. It is safe to repeat."""

        def mark(history: list[Dismissal]) -> list[Dismissal]:
            if all(each.id != dismissal_id for each in history):
                raise NotFoundError(
                    f"There is no dismissal {quoted(dismissal_id)}. Load the campaign's page again."
                )
            return [
                replace(each, undone_by=by, undone_at=time.time())
                if each.id == dismissal_id and each.stands
                else each
                for each in history
            ]

        self._edit(mark)

    def edit_each(self, change: Callable[[Dismissal], Dismissal]) -> None:
        if self.history():
            self._edit(lambda history: list(map(change, history)))

    def _dismissed_in(self, document: Document) -> frozenset[int]:
        """Workers ask twice a second, and mostly nothing has changed."""
        last, dismissed = self._last_read
        if document != last:
            dismissed = dismissed_by(_parse(document))
            self._last_read = document, dismissed
        return dismissed

    def _edit(self, change: Callable[[list[Dismissal]], list[Dismissal]]) -> None:
        def change_document(document: Document | None) -> Document | None:
            history = _parse(document) if document else []
            changed = change(history)
            return None if changed == history else {"dismissals": list(map(_stored_form, changed))}

        self._require_store()
        self._documents.update(_DOCUMENT, change_document)

    def _require_store(self) -> None:
        if not is_store(self._root):  # A build replaces the whole folder of a single snapshot.
            raise InputError(
                "Dismissals are kept in a snapshot store, and this is a single snapshot. Build "
                "with --store."
            )


def dismissed_by(history: Sequence[Dismissal]) -> frozenset[int]:
    return frozenset(digest for each in history if each.stands for digest in each.reviews)


def _stored_form(dismissal: Dismissal) -> Document:
    # Many readers of JSON would round a number of 64 bits.
    digests = [f"{digest:016x}" for digest in sorted(dismissal.reviews)]
    return vars(dismissal) | {"reviews": digests}


def _parse(document: Document) -> list[Dismissal]:
    return [
        Dismissal(**stored | {"reviews": frozenset(int(text, 16) for text in stored["reviews"])})
        for stored in document["dismissals"]
    ]
