"""The ids that workers have given to campaigns, which outlast whatever becomes of those.

A signal's own name stays while later reviews join it. It can change when reviews come out of order,
or are removed. So the store keeps each id with the digests of a few of its reviews.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from graphexp.engine.campaigns.merging import Merged
from graphexp.engine.signals.search import name_of
from graphexp.engine.snapshot.store import CAMPAIGNS_FOLDER, is_store
from graphexp.errors import GraphExpError
from graphexp.storage import Location
from graphexp.storage.documents import Document, Documents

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
        self._register: _Register = {}
        self._last_shared: _Register | None = None
        """The register as it was when the store was last asked."""

    def give(self, campaigns: Sequence[Merged], *, asks_store: bool = True) -> None:
        """Set each one's `id` and `other_ids`. They come worst first, with their signals' names.

        Ids that are given without the store go to it with the next call that asks it.
        """
        names, register = _assign(self._register, campaigns)
        if asks_store and campaigns and register != self._last_shared:
            names, register = _assign(self._shared_register(campaigns), campaigns)
            self._last_shared = register
        self._register = register
        for merged, (name, *others) in zip(campaigns, names, strict=True):
            merged.campaign.id, merged.campaign.other_ids[:] = name, others

    def _shared_register(self, campaigns: Sequence[Merged]) -> _Register:
        """The store may be read-only or away. This process then keeps the ids that it gives."""

        def with_own(document: Document | None) -> _Register:
            stored = document["names"] if document else {}
            own = {name: kept for name, kept in self._register.items() if name not in stored}
            return stored | own

        def extend(document: Document | None) -> Document | None:
            _names, register = _assign(with_own(document), campaigns)
            extended = {"names": register}
            return None if extended == document else extended

        with suppress(GraphExpError):
            if self._may_write and is_store(self._root):
                self._documents.update(_DOCUMENT, extend)
        with suppress(GraphExpError):
            return self._documents.read(_DOCUMENT, with_own) or self._register
        return self._register


def _assign(register: _Register, campaigns: Sequence[Merged]) -> tuple[list[list[str]], _Register]:
    """Return each campaign's ids, its own first, and the register that has those."""
    ages = {name: age for age, name in enumerate(register)}
    names_of_review = defaultdict(list)
    for name, reviews in register.items():
        for review in reviews:
            names_of_review[int(review, 16)].append(name)
    taken: set[str] = set()
    inherited = []
    for merged in campaigns:
        members = (*merged.present, *merged.removed)
        names = {name for each in members for name in names_of_review.get(each.review, ())} - taken
        taken |= names
        inherited.append(sorted(names, key=ages.__getitem__))
    assigned, extended = [], dict(register)
    for merged, own in zip(campaigns, inherited, strict=True):
        campaign, reviews = merged.campaign, [f"{each.review:016x}" for each in merged.present]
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
