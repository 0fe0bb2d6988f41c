"""What a store remembers of erased accounts: digests, by which it knows their ids again."""

import base64
import re
from collections.abc import Iterator, Set
from dataclasses import dataclass, fields
from typing import Any, Self
from unicodedata import normalize

import numpy as np

from graphexp.common.events import MAX_REASON_BYTES
from graphexp.common.id_mentions import is_everyday, is_plain, kind_after, kind_in_column
from graphexp.common.terms import PRODUCT, REVIEW, REVIEWER
from graphexp.engine.graph.digests import id_digest
from graphexp.storage import Location
from graphexp.storage.documents import Document, Documents

ERASURES_FOLDER = "erasures"
ERASURES_VERSION = 1
ERASED = "[erased]"
"""Stands where an id was."""

_DOCUMENT = "erased"
_STORED_DIGEST = np.dtype("<u8")
_OUTSIDE_A_WORD = re.compile(r"(?<![^\W_])|(?![^\W_])")
_QUOTED = re.compile(r"(?<=')[^']+(?=')"), re.compile(r'(?<=")[^"]+(?=")')
_IS_ABOUT_IDS = re.compile(r"account|reviewer|\bids?\b", re.IGNORECASE)
_LONGEST_QUOTED, _CUT_MARK = 80, "..."


def given_digest(text: str) -> int:
    """The digest of an id, which a caller may have written with spaces or decomposed."""
    return id_digest(normalize("NFC", text.strip()))


@dataclass(frozen=True)
class Erased:
    """All but the `lengths` are `id_digest`s."""

    accounts: Set[int] = frozenset()
    reviews: Set[int] = frozenset()
    links: Set[int] = frozenset()
    """Those that no other account had used. Another may come to use one later."""
    reasons: Set[int] = frozenset()
    """Of the reasons for other decisions that quoted one of those ids."""
    lengths: Set[int] = frozenset()
    """The numbers of characters that the ids have, which spares trying every piece of a text."""

    def __len__(self) -> int:
        return sum(map(len, vars(self).values()))

    def __or__(self, other: Self) -> "Erased":
        return Erased(**{name: own | getattr(other, name) for name, own in vars(self).items()})

    def has(self, kind: str, node_id: str) -> bool:
        """Kinds may share ids, so a product with an erased account's id is not erased."""
        named = {REVIEW: self.reviews, REVIEWER: self.accounts, PRODUCT: frozenset[int]()}
        return given_digest(node_id) in named.get(kind, self.links)

    def is_in_cell(self, column: str, cell: str) -> bool:
        """Whether a cell of a user's own column stands for an erased account or review."""
        kind = kind_in_column(column)
        if kind == PRODUCT or is_plain(cell):
            return bool(kind) and self.has(kind, cell)
        return self.has(REVIEW, cell) or self.has(REVIEWER, cell)

    def is_quoted_in(self, reason: str) -> bool:
        return any(self._spans_in(normalize("NFC", reason)))

    def reason_without_ids(self, reason: str, *, may_be_new: bool = False) -> str:
        """Only the known `reasons` are searched, unless it `may_be_new`.

        In a new one, a plain id stays: by now it is most likely just a number or a word.
        """
        is_known = given_digest(reason) in self.reasons
        text, kept, done = normalize("NFC", reason), "", 0
        for start, end in self._spans_in(text) if is_known or may_be_new else ():
            if not is_known and is_plain(text[start:end]):
                continue
            if start >= done:
                kept += text[done:start] + ERASED
            done = max(done, end)
        if not done:
            return reason
        return (kept + text[done:]).encode()[:MAX_REASON_BYTES].decode(errors="ignore")

    def sentence_without_ids(self, sentence: str) -> str:
        """For a sentence of ours, which has ids as `quoted` gives them."""

        def blanked(found: re.Match[str]) -> str:
            text = found[0].replace("\\\\", "\\")
            if is_everyday(text) and not _IS_ABOUT_IDS.search(sentence):
                return found[0]
            # No digest tells whose beginning that is.
            is_cut = text.endswith(_CUT_MARK) and self._has_longer(len(text) - len(_CUT_MARK))
            return ERASED if is_cut or self._is_id(text) else found[0]

        for pattern in _QUOTED:
            sentence = pattern.sub(blanked, sentence)
        return sentence

    def out_of_notes(self, notes: dict[str, Any]) -> dict[str, Any]:
        """Return a build's notes or settings without the ids."""
        kept = dict(notes)
        for name, value in notes.items():
            if isinstance(value, dict):
                kept[name] = self.out_of_notes(value)
            elif not isinstance(value, list):
                continue
            elif name in ("notes", "warnings"):
                kept[name] = list(map(self.sentence_without_ids, value))
            elif name == "not_anonymous":
                kept[name] = [each for each in value if not self.has(REVIEWER, each)]
        return kept

    def _spans_in(self, text: str) -> Iterator[tuple[int, int]]:
        """Yield, from left to right, where an id is that is no part of a longer word or number."""
        edges = {edge.start() for edge in _OUTSIDE_A_WORD.finditer(text)}
        for start in sorted(edges):
            for end in (start + length for length in self.lengths if start + length in edges):
                if self._is_id(word := text[start:end]) and self._is_meant(word, text[:start]):
                    yield start, end

    def _is_meant(self, word: str, before: str) -> bool:
        if is_plain(word) and (kind := kind_after(before)):
            return self.has(kind, word)
        return not is_everyday(word)

    def _has_longer(self, length: int) -> bool:
        return _LONGEST_QUOTED <= length < max(self.lengths, default=0)

    def _is_id(self, text: str) -> bool:
        digest = id_digest(text)
        return digest in self.accounts or digest in self.reviews or digest in self.links


NOTHING_ERASED = Erased()


def erasure_documents(root: Location, format_name: str) -> Documents:
    return Documents(
        root / ERASURES_FOLDER,
        format_name=format_name,
        version=ERASURES_VERSION,
        remedy="Erasures are recorded there. Let the service and the workers write to the store.",
    )


def read_erased(root: Location) -> Erased:
    """Return all that has been erased from a store, or is being erased."""
    return _register(root).read(_DOCUMENT, _parse) or NOTHING_ERASED


def add_erased(root: Location, added: Erased) -> None:
    def extended(document: Document | None) -> Document | None:
        known = _parse(document) if document else NOTHING_ERASED
        both = known | added
        if len(both) == len(known):
            return None
        return {name: _packed(digests) for name, digests in vars(both).items()}

    _register(root).update(_DOCUMENT, extended)


def _register(root: Location) -> Documents:
    return erasure_documents(root, "graphexp-erased")


def _packed(digests: Set[int]) -> str:
    return base64.b64encode(np.array(sorted(digests), _STORED_DIGEST).tobytes()).decode()


def _parse(document: Document) -> Erased:
    def unpacked(text: str) -> frozenset[int]:
        return frozenset(np.frombuffer(base64.b64decode(text), _STORED_DIGEST).tolist())

    return Erased(**{each.name: unpacked(document[each.name]) for each in fields(Erased)})
