"""The campaigns of a live graph. They follow its events a little later than its beliefs do."""

import threading

import numpy as np

from graphexp.engine.campaigns.found import Found
from graphexp.engine.campaigns.names import Names
from graphexp.engine.campaigns.stored import signals_of, source_of
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEW
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.later_reviews import LaterReviews
from graphexp.engine.live.registry import Registry
from graphexp.engine.signals.history import NewReviews
from graphexp.engine.signals.search import Search
from graphexp.engine.signals.signal import Signal, in_order

# An explain may wait for a search of so many new reviews, and this long for one that is running.
_MOST_SEARCHED_AT_ONCE = 1024
_PATIENCE_SECONDS = 0.25
_RUSH = 8  # So many new reviews of one product with one rating are worth that wait.


class LiveCampaigns:
    """One thread may `search` while another applies events, since that only adds to what it reads.

    Only the products and links that events have touched are searched again. The others keep their
    scores until the next compaction, although the number of tests has grown a little.
    """

    def __init__(self, admission: Admission, registry: Registry, later: LaterReviews) -> None:
        self._snapshot, self._tables = admission.snapshot, admission.tables
        self._registry, self._later = registry, later
        self._can_find = self._tables.has_times or bool(self._snapshot.shape.further_links)
        self._applied = self._snapshot.position, 0
        """The graph's position, and its number of later reviews there."""
        self._searched = 0
        """The number of later reviews that `_latest` reflects."""
        self._is_followed = False
        self._latest: tuple[Found, int] | None = None
        self._has_asked_store = False
        """Whether the ids of `_latest` are known to the store."""
        self._searching = threading.Lock()
        self._search: Search | None = None
        self._signals: list[Signal] = []
        self._removed_nodes: set[int] = set()
        self._removed_ids: set[str] = set()
        self._reinstated_ids: set[str] = set()

    def note_applied(self, position: int) -> None:
        self._applied = position, len(self._later)

    def begin_following(self, names: Names | None) -> None:
        """Promise that a thread will keep calling `search`. Otherwise each explain has to.

        This reads all the snapshot's reviews, so that no explain does. It is safe to repeat.
        """
        if not self._is_followed:
            self.search(names)
            if self._can_find and self._search is None:
                self._search = self._new_search()
            self._is_followed = True

    def latest(self, names: Names | None) -> tuple[Found, int]:
        """Return the campaigns of the last search, and the position that they reflect."""
        return self._latest or self.search(names)

    def search(self, names: Names | None) -> tuple[Found, int]:
        """Take in the events that have been applied, and return the `latest`."""
        with self._searching:
            return self._catch_up(names)

    def found_for(self, reviews: list[int], names: Names | None) -> Found:
        """Return the campaigns for an explain. It searches first if these may have joined one."""
        found, _position = self.latest(names) if self._is_followed else self.search(names)
        is_worth_waiting = self._may_have_joined(reviews, found)
        if is_worth_waiting and self._searching.acquire(timeout=_PATIENCE_SECONDS):
            try:  # Events and other explains wait meanwhile, so a slow store must not be asked.
                found, _position = self._catch_up(names, asks_store=False)
            finally:
                self._searching.release()
        return found

    def _may_have_joined(self, reviews: list[int], found: Found) -> bool:
        first, (_position, end) = self._searched, self._applied
        if not (self._can_find and 0 < end - first <= _MOST_SEARCHED_AT_ONCE):
            return False
        if max(reviews) < self._later.node_at(first):
            return False
        new = self._later.between(first, end)
        products, ratings = new.linked[:, PRODUCT_LINK], new.ratings
        for row in np.flatnonzero(np.isin(new.nodes, reviews, kind="sort")).tolist():
            if found.is_under_way(self._registry.id_of(products.item(row)), new.times.item(row)):
                return True
            if np.count_nonzero((products == products[row]) & (ratings == ratings[row])) >= _RUSH:
                return True
        return False

    def _catch_up(self, names: Names | None, *, asks_store: bool = True) -> tuple[Found, int]:
        position, end = self._applied
        if self._latest is None:
            self._signals = signals_of(self._snapshot)
        before = self._signals, self._removed_ids
        if self._can_find and end > self._searched:
            self._search_new(self._searched, end)
        self._follow_removals()
        is_named = self._has_asked_store or not asks_store
        if self._latest and is_named and before == (self._signals, self._removed_ids):
            found = self._latest[0]
        else:
            found = Found(self._signals, names, self._removed_ids, asks_store=asks_store)
            self._has_asked_store = asks_store
        self._latest, self._searched = (found, position), end
        return self._latest

    def _new_search(self) -> Search:
        return Search(source_of(self._snapshot), self._registry.id_of)

    def _search_new(self, first: int, end: int) -> None:
        search, self._search = self._search, None  # If this fails half way, it starts again.
        if search is None:
            search, first, self._reinstated_ids = self._new_search(), 0, set()
        new = self._later.between(first, end)
        is_unknown, back = ~new.is_reinstated, []
        for row in np.flatnonzero(new.is_reinstated).tolist():
            review_id = self._registry.id_of(new.nodes.item(row))
            # The search still has one that was removed since the snapshot.
            was_gone = self._tables.removed_links(review_id) is not None
            if was_gone and review_id not in self._reinstated_ids:
                is_unknown[row] = True
                back.append(id_digest(review_id))
            self._reinstated_ids.add(review_id)
        linked = dict(zip(self._snapshot.shape.links, new.linked[is_unknown].T, strict=True))
        reviews = NewReviews(new.ratings[is_unknown], new.times[is_unknown], linked)
        for kind, anchors in search.add(new.nodes[is_unknown], reviews, back).items():
            touched = set(map(self._registry.id_of, anchors.tolist()))
            signals = [
                signal
                for signal in self._signals
                if signal.anchor_kind != kind or signal.anchor_id not in touched
            ]
            self._signals = in_order(signals + search.at(kind, anchors))
        self._search = search

    def _follow_removals(self) -> None:
        registry = self._registry
        new = registry.removed - self._removed_nodes
        self._removed_nodes |= new
        touched = self._reinstated_ids.union(map(registry.id_of, new))
        gone = {each for each in touched if registry.node_of(each, REVIEW) in registry.removed}
        self._removed_ids = (self._removed_ids - touched) | gone
