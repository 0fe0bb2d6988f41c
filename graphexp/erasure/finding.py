"""Finds all that a store has of some accounts, and records its digests before anything goes."""

from collections import Counter
from collections.abc import Iterable, Iterator, Set
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from graphexp.engine.campaigns.dismissals import Dismissals
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.erased_events import Sieve, account_among, without_shared_links
from graphexp.engine.live.ledger.segments import Segment, review_in
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.engine.snapshot.erased import Erased, add_erased, given_digest, read_erased
from graphexp.engine.snapshot.erasures import Erasures
from graphexp.engine.snapshot.layout import DECISIONS_TABLE, LINK_USES_TABLE, REMOVED_REVIEWS_TABLE
from graphexp.inputs.building.columns.erased_cells import (
    mentions_in,
    names_one_of,
    own_columns_with_names,
)
from graphexp.storage import Location


class Found(NamedTuple):
    present: list[str]
    """The ids of the reviews that the current snapshot has, or that events have brought since."""
    cells: list[tuple[str, str]]
    """Each of the user's columns, with a value that is their id, or that only they have there."""


def find_and_record(root: Location, accounts: Set[int]) -> Found:
    ledger, current = Ledger(root), open_snapshot(root)
    traces, present = _Traces(accounts), set()
    for snapshot in kept_snapshots(root):
        review_ids = traces.read_snapshot(snapshot)
        if snapshot.id == current.id:
            present.update(review_ids)
    for segment in ledger.segments_after(ledger.missing_up_to()):
        present.update(traces.read_events(segment, after=current.position))
    for segment in ledger.lost_segments():
        traces.read_events(segment, after=segment.last)
    traces.reasons.update(each.reason for each in Dismissals(root).history())

    erased = _as_of_now(traces.erased(), root, also_gone=read_erased(root).accounts)
    quoting = {given_digest(each) for each in traces.reasons if erased.is_quoted_in(each)}
    Erasures(root).note_reviews(Counter(traces.accounts_by_review.values()))
    add_erased(root, replace(erased, reasons=quoting))
    return Found(sorted(present), sorted(traces.cells))


def to_sweep(root: Location) -> Erased:
    """Return all that is erased, but for the links that other accounts have come to use."""
    return _as_of_now(read_erased(root), root)


def has_any(segments: Iterable[Segment], erased: Erased) -> bool:
    sieve = Sieve(erased)
    return any(sieve.blanked(segment) != segment for segment in segments)


def kept_snapshots(root: Location) -> Iterator[Snapshot]:
    """Open, one at a time, each review network that the index or an epoch names."""
    for snapshot_id in kept_ids(root):
        if store.holds_snapshot(folder := store.folder_of(root, snapshot_id)):
            snapshot = open_snapshot(folder)
            if snapshot.is_review_network:
                yield snapshot


def kept_ids(root: Location) -> list[str]:
    listed = [entry.id for entry in store.read_index(root).snapshots]
    return list(dict.fromkeys(listed + [epoch.snapshot_id for epoch in Ledger(root).epochs()]))


def _as_of_now(erased: Erased, root: Location, also_gone: Set[int] = frozenset()) -> Erased:
    if not erased.links:
        return erased
    current = open_snapshot(root)
    later = Ledger(root).segments_after(current.position)
    shared = without_shared_links(erased | Erased(accounts=also_gone), current, later)
    return replace(erased, links=shared.links)


class _Traces:
    def __init__(self, accounts: Set[int]) -> None:
        self.accounts_by_review: dict[int, int] = {}
        self.cells: set[tuple[str, str]] = set()
        self.reasons: set[str] = set()
        """Those of everybody's decisions."""
        self._accounts = accounts
        self._links: set[int] = set()
        self._lengths: set[int] = set()

    def erased(self) -> Erased:
        """Its links are all that the accounts have used, whether or not others have too."""
        reviews = self.accounts_by_review.keys()
        return Erased(self._accounts, reviews, self._links, lengths=self._lengths)

    def read_snapshot(self, snapshot: Snapshot) -> list[str]:
        """Returns the ids of the accounts' reviews in it."""
        own = self._own_rows(snapshot)
        link_columns = [f"{kind}_id" for kind in snapshot.shape.further_links]
        for review_id, account, *links in own.select(
            "review_id", "reviewer_id", *link_columns
        ).rows():
            self._note_review(review_id, account, filter(None, links))
        if own.height:
            self._note_cells(snapshot, own)

        removed = self._of_accounts(snapshot, REMOVED_REVIEWS_TABLE, "_reviewer", "_review")
        self.accounts_by_review.update((review, account) for account, review in removed)
        uses = self._of_accounts(snapshot, LINK_USES_TABLE, "account", "link")
        self._links.update(link for _account, link in uses)
        if (decisions := snapshot.table(DECISIONS_TABLE)) is not None:
            self.reasons.update(decisions["reason"].unique())
            # Removals may have left these as the only traces of the ids themselves.
            is_own = names_one_of(decisions["target"], self._accounts | self._links)
            self._lengths.update(map(len, decisions["target_id"].filter(is_own).drop_nulls()))
        return own["review_id"].to_list()

    def read_events(self, segment: Segment, *, after: int) -> list[str]:
        """Returns the ids of the accounts' reviews that came after a position."""
        later = []
        for position, event in enumerate(segment.events(), segment.first):
            review = review_in(event)
            if review.review_id and (account := account_among(review, self._accounts)):
                self._note_review(review.review_id, account, review.links.values())
                if position > after:
                    later.append(review.review_id)
            elif event.HasField("decision"):
                self.reasons.add(event.decision.reason)
                if id_digest(event.decision.target_id) in self._accounts:
                    self._lengths.add(len(event.decision.target_id))
        return later

    def _note_review(self, review_id: str, account: str, links: Iterable[str]) -> None:
        self.accounts_by_review[id_digest(review_id)] = id_digest(account)
        self._lengths |= {len(review_id), len(account)}
        for link in links:
            self._links.add(id_digest(link))
            self._lengths.add(len(link))

    def _own_rows(self, snapshot: Snapshot) -> pl.DataFrame:
        parts = snapshot.table_parts("reviews", snapshot.table_columns("reviews"))
        return pl.concat(
            part.filter(names_one_of(part["reviewer_id"], self._accounts)) for _rows, part in parts
        )

    def _note_cells(self, snapshot: Snapshot, own: pl.DataFrame) -> None:
        erased = self.erased()
        for column in own_columns_with_names(own, snapshot.kinds):
            unshared = Counter(own[column].cast(pl.String).drop_nulls())
            for _rows, part in snapshot.table_parts("reviews", [column]):
                cells = part[column].cast(pl.String)
                unshared.subtract(cells.filter(cells.is_in(list(unshared))))
                self.cells.update((column, cell) for cell in mentions_in(cells, erased))
            self.cells.update((column, cell) for cell, count in unshared.items() if count == 0)

    def _of_accounts(
        self, snapshot: Snapshot, name: str, account_column: str, other_column: str
    ) -> list[tuple[int, int]]:
        table = snapshot.table(name, [account_column, other_column])
        if table is None:
            return []
        return table.filter(names_one_of(table[account_column], self._accounts)).rows()
