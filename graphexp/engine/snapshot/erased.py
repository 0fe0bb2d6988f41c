"""What a store remembers of erased accounts: digests, by which it knows their ids again."""

import base64
import re
from collections.abc import Iterator, Set
from dataclasses import dataclass, fields
from typing import Any, Self
from unicodedata import normalize

import numpy as np

from graphexp.common.events import MAX_REASON_BYTES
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
_QUOTED = re.compile(r"'([^']+)'|\"([^\"]+)\"")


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
        named = {"review": self.reviews, "reviewer": self.accounts, "product": frozenset[int]()}
        return given_digest(node_id) in named.get(kind, self.links)

    def is_quoted_in(self, text: str) -> bool:
        return any(self._ids_in(text))

    def reason_without_ids(self, reason: str) -> str:
        """Only the known `reasons` change. In a later one, an erased id like 12 is a number."""
        if given_digest(reason) not in self.reasons:
            return reason
        text = normalize("NFC", reason)
        for found in sorted(set(self._ids_in(text)), key=len, reverse=True):
            text = re.sub(rf"(?<![^\W_]){re.escape(found)}(?![^\W_])", ERASED, text)
        return text.encode()[:MAX_REASON_BYTES].decode(errors="ignore")

    def is_named_in(self, sentence: str) -> bool:
        """Whether a sentence of ours names one of the ids, which it does in quotation marks."""
        return any(self._is_id(single or double) for single, double in _QUOTED.findall(sentence))

    def out_of_notes(self, notes: dict[str, Any]) -> dict[str, Any]:
        """Return a build's notes or settings without the sentences and options that name an id."""
        kept = dict(notes)
        for name, value in notes.items():
            if isinstance(value, dict):
                kept[name] = self.out_of_notes(value)
            elif not isinstance(value, list):
                continue
            elif name in ("notes", "warnings"):
                kept[name] = [each for each in value if not self.is_named_in(each)]
            elif name == "not_anonymous":
                kept[name] = [each for each in value if not self.has("reviewer", each)]
        return kept

    def _ids_in(self, text: str) -> Iterator[str]:
        """Yield those that are not just a part of a longer word or number."""
        text = normalize("NFC", text)
        edges = {edge.start() for edge in _OUTSIDE_A_WORD.finditer(text)}
        for start in edges:
            for length in self.lengths:
                if start + length in edges and self._is_id(text[start : start + length]):
                    yield text[start : start + length]

    def _is_id(self, text: str) -> bool:
        digest = id_digest(text)
        return digest in self.accounts or digest in self.reviews or digest in self.links


def erasure_documents(root: Location, format_name: str) -> Documents:
    return Documents(
        root / ERASURES_FOLDER,
        format_name=format_name,
        version=ERASURES_VERSION,
        remedy="Erasures are recorded there. Let the service and the workers write to the store.",
    )


def read_erased(root: Location) -> Erased:
    """Return all that has been erased from a store, or is being erased."""
    return _register(root).read(_DOCUMENT, _parse) or Erased()


def add_erased(root: Location, added: Erased) -> bool:
    """Returns whether any of it was new."""
    is_new = False

    def extended(document: Document | None) -> Document | None:
        nonlocal is_new
        known = _parse(document) if document else Erased()
        both = known | added
        if len(both) == len(known):
            return None
        is_new = True
        return {name: _packed(digests) for name, digests in vars(both).items()}

    _register(root).update(_DOCUMENT, extended)
    return is_new


def _register(root: Location) -> Documents:
    return erasure_documents(root, "graphexp-erased")


def _packed(digests: Set[int]) -> str:
    return base64.b64encode(np.array(sorted(digests), _STORED_DIGEST).tobytes()).decode()


def _parse(document: Document) -> Erased:
    def unpacked(text: str) -> frozenset[int]:
        return frozenset(np.frombuffer(base64.b64decode(text), _STORED_DIGEST).tolist())

    return Erased(**{each.name: unpacked(document[each.name]) for each in fields(Erased)})
