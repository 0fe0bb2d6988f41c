"""The ids that workers have given to campaigns, which outlast whatever becomes of those.

A signal's own name stays while later reviews join it. It can change when reviews come out of order,
or are removed. So the store keeps each id with the digests of a few of its reviews.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from graphexp.engine.graph.digests import id_digest
from graphexp.engine.signals.search import name_of
from graphexp.engine.snapshot.store import CAMPAIGNS_FOLDER, is_store
from graphexp.errors import GraphExpError
from graphexp.storage import Location
from graphexp.storage.documents import Document, Documents
from graphexp.v1 import audit_pb2 as pb

NAMES_VERSION = 1

_DOCUMENT = "names"
_KEPT_REVIEWS = 8

_Register = dict[str, list[str]]
"""By id, the oldest first: the digests of some of its reviews, in hexadecimal."""


class Names:
    """Those of the store `root`. The first process that writes a campaign's id is heard."""

    def __init__(self, root: Location, *, may_write: bool) -> None:
        self._root, self._may_write = root, may_write
        self._documents = Documents(
            root / CAMPAIGNS_FOLDER,
            format_name="graphexp-campaign-names",
            version=NAMES_VERSION,
            remedy="The ids of campaigns are kept there.",
        )
        self._register: _Register | None = None

    def give(self, campaigns: Sequence[pb.Campaign]) -> None:
        """Set each one's `id` and `other_ids`. They come worst first, with their signals' names."""
        digests = [[f"{id_digest(each):016x}" for each in one.review_ids] for one in campaigns]
        known = self._register
        if known is None or _assign(known, campaigns, digests)[1] != known:
            # While the store is away, this process names them alone.
            with suppress(GraphExpError):
                known = self._shared_register(campaigns, digests)
        names, self._register = _assign(known or {}, campaigns, digests)
        for campaign, (name, *others) in zip(campaigns, names, strict=True):
            campaign.other_ids[:] = others
            campaign.id = name

    def _shared_register(
        self, campaigns: Sequence[pb.Campaign], digests: list[list[str]]
    ) -> _Register:
        def extend(document: Document | None) -> Document | None:
            stored = document["names"] if document else {}
            _names, extended = _assign(stored, campaigns, digests)
            return None if extended == stored else {"names": extended}

        if self._may_write and campaigns and is_store(self._root):
            self._documents.update(_DOCUMENT, extend)
        return self._documents.read(_DOCUMENT, lambda document: dict(document["names"])) or {}


def _assign(
    register: _Register, campaigns: Sequence[pb.Campaign], digests: list[list[str]]
) -> tuple[list[list[str]], _Register]:
    """Return each campaign's ids, its own first, and the register that has those."""
    ages = {name: age for age, name in enumerate(register)}
    names_of_review = defaultdict(list)
    for name, reviews in register.items():
        for review in reviews:
            names_of_review[review].append(name)
    taken: set[str] = set()
    inherited = []
    for reviews in digests:
        names = {name for review in reviews for name in names_of_review.get(review, ())} - taken
        taken |= names
        inherited.append(sorted(names, key=ages.__getitem__))
    assigned, extended = [], dict(register)
    for campaign, reviews, own in zip(campaigns, digests, inherited, strict=True):
        if not own:
            own = [name_of([campaign.id, *reviews[:1]]) if campaign.id in taken else campaign.id]
        proposed = [each for each in (campaign.id, *campaign.other_ids) if each not in taken]
        assigned.append(list(dict.fromkeys([*own, *proposed])))
        taken.update(assigned[-1])
        still_there = set(reviews).intersection(extended.get(own[0], ()))
        if 2 * len(still_there) < min(len(reviews), _KEPT_REVIEWS):
            # Reviews from the middle are the least likely to drop out of a window.
            first = max(len(reviews) - _KEPT_REVIEWS, 0) // 2
            extended[own[0]] = reviews[first : first + _KEPT_REVIEWS]
    return assigned, extended
