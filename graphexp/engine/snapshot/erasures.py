"""The erasures that have been asked for: those still open, and the receipts of the others.

An erasure is accepted once it is among the open ones. Whoever sweeps next finishes it.
"""

import hashlib
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from google.protobuf.json_format import ParseDict

from graphexp.common.answers import to_dict
from graphexp.common.options import cleaned_id
from graphexp.common.placeholders import ACCOUNT_PREFIX, Placeholders
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.snapshot.erased import erasure_documents, read_erased
from graphexp.errors import InputError
from graphexp.storage import Location
from graphexp.storage.documents import Document
from graphexp.v1 import audit_pb2 as pb

MAX_ACCOUNTS = 10_000
"""In one erasure."""

_STATE = "open"
_ALREADY_ERASED = "already_erased"


@dataclass
class State:
    open: list[pb.ErasureReceipt] = field(default_factory=list)
    """Oldest first."""
    sweeps: int = 0
    """The number that have ended. A Redis that knows another number is swept again."""
    no_copies_before: int = 0
    """A copy of the live graph at an earlier position may have been read before a sweep."""


def _requested_accounts(request: pb.EraseRequest, placeholders: Placeholders) -> list[int]:
    """Return their digests, each once. No error repeats an id."""
    if not 0 < len(request.reviewer_ids) + len(request.digests) <= MAX_ACCOUNTS:
        raise InputError(f"Name from 1 to {MAX_ACCOUNTS:,} accounts to erase.")
    ids = [cleaned_id(each, "reviewer_id") for each in request.reviewer_ids]
    if any(map(placeholders.is_nobody, ids)):
        raise InputError(
            "One of the ids is a placeholder, which stands for no account. A review by nobody has "
            f"an account of its own: give {ACCOUNT_PREFIX} followed by the review's id."
        )
    if not all(re.fullmatch("[0-9a-f]{16}", each) for each in request.digests):
        raise InputError("A digest is unusable; give its 16 digits as a receipt has them.")
    return list(dict.fromkeys([*map(id_digest, ids), *(int(each, 16) for each in request.digests)]))


def accounts_of(erasures: Iterable[pb.ErasureReceipt]) -> set[int]:
    return {int(account.digest, 16) for erasure in erasures for account in erasure.accounts}


class Erasures:
    """Those of the store `root`. Each method is safe to repeat."""

    def __init__(self, root: Location) -> None:
        self._root = root
        self._states = erasure_documents(root, "graphexp-open-erasures")
        self._receipts = erasure_documents(root, "graphexp-erasure-receipt")

    def state(self) -> State:
        return self._states.read(_STATE, _parse_state) or State()

    def ask(
        self, request: pb.EraseRequest, placeholders: Placeholders, *, by: str
    ) -> pb.ErasureReceipt:
        """Open an erasure, unless the same one is open, or has ended and left nothing.

        One by digests follows a restored backup, so what the store says of it is not trusted.
        """
        accounts = _requested_accounts(request, placeholders)
        digests = [f"{account:016x}" for account in accounts]
        erasure_id = hashlib.sha256(" ".join(digests).encode()).hexdigest()[:16]
        earlier = self.receipt(erasure_id)
        if earlier and not (earlier.left or request.digests):
            for account in earlier.accounts:
                account.outcome = _ALREADY_ERASED
            return earlier
        asked = pb.ErasureReceipt(erasure_id=erasure_id, by=by, requested_at=time.time())
        known = read_erased(self._root).accounts
        for number, digest in zip(accounts, digests, strict=True):
            asked.accounts.add(digest=digest, outcome=_ALREADY_ERASED if number in known else "")

        def add(state: State) -> None:
            if all(each.erasure_id != erasure_id for each in state.open):
                state.open.append(asked)

        self._edit(add)
        return asked

    def receipt(self, erasure_id: str) -> pb.ErasureReceipt | None:
        """None until the erasure has ended."""
        if any(each.erasure_id == erasure_id for each in self.state().open):
            return None
        return self._receipts.read(erasure_id, _parse_receipt)

    def note_reviews(self, counts: Mapping[int, int]) -> None:
        """Keep how many reviews each account has, while they are still there to be counted."""

        def note(state: State) -> None:
            for erasure in state.open:
                for account in erasure.accounts:
                    account.reviews = max(account.reviews, counts.get(int(account.digest, 16), 0))

        self._edit(note)

    def refuse_copies_before(self, position: int) -> None:
        def refuse(state: State) -> None:
            state.no_copies_before = max(state.no_copies_before, position)

        self._edit(refuse)

    def finish(self, swept: Iterable[pb.ErasureReceipt], left: Sequence[str]) -> None:
        """Write these erasures' receipts, and close them."""
        ids = {each.erasure_id for each in swept}
        for erasure in self.state().open:
            if erasure.erasure_id in ids:
                self._write_receipt(erasure, left)

        def close(state: State) -> None:
            state.open = [each for each in state.open if each.erasure_id not in ids]
            state.sweeps += 1

        self._edit(close)

    def _write_receipt(self, erasure: pb.ErasureReceipt, left: Sequence[str]) -> None:
        erasure.finished_at, erasure.left[:] = time.time(), left
        for account in erasure.accounts:
            account.outcome = "erased" if account.reviews else account.outcome or "unknown"
        self._receipts.update(erasure.erasure_id, lambda _earlier: to_dict(erasure))

    def _edit(self, change: Callable[[State], None]) -> None:
        def changed(document: Document | None) -> Document | None:
            state = _parse_state(document) if document else State()
            change(state)
            stored = vars(state) | {"open": list(map(to_dict, state.open))}
            return None if stored == document else stored

        self._states.update(_STATE, changed)


def _parse_state(document: Document) -> State:
    still_open = list(map(_parse_receipt, document["open"]))
    return State(still_open, document["sweeps"], document["no_copies_before"])


def _parse_receipt(document: Document) -> pb.ErasureReceipt:
    return ParseDict(document, pb.ErasureReceipt(), ignore_unknown_fields=True)
