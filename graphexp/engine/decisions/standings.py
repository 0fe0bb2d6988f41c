"""The decisions that stand, and the priors that follow from them and from the use of links.

Those priors are a function of counts, and never of beliefs. A ring that BP alone had turned to spam
would hold itself there once the decision was withdrawn, and a rebuild would disagree.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphexp.engine.decisions.account_sizes import AccountSizes
from graphexp.engine.decisions.history import DecisionHistory
from graphexp.engine.decisions.in_force import DecisionsInForce
from graphexp.engine.decisions.links import LinkUses, Users
from graphexp.engine.decisions.table import DecisionRow, Target, standing_rows
from graphexp.engine.detector.detector import Detector
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import DECISIONS_TABLE, LINK_USES_TABLE
from graphexp.engine.snapshot.memo import once_per_snapshot
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    import polars as pl

# One spam account incriminates a link of up to so many accounts, and it takes four for twice that.
# So the few spammers behind every carrier's address never do.
_ACCOUNTS_PER_SPAM_ACCOUNT = 64
_MOST_ACCOUNTS_TO_EXPOSE = 256
_LEAST_EXPOSED_ACCOUNTS = 3
# With a higher prior, a tree could hold a household's link as if that were evidence.
_SHARED_LINK_PRIOR = 0.01
_HOUSEHOLD_ACCOUNTS = 5  # Up to so many, the prior is lower still.
_MOST_RELATED = 3
# Unless potentials are centred, each review vouches for its account, and a few outvote a decision.
_MOST_REVIEWS_LEFT_TO_BP = 3


class Override(NamedTuple):
    """What becomes of a node's own prior."""

    prior: float = math.nan
    """The one that takes its place, or NaN."""
    shift: float = 0.0
    """What is otherwise added to its log-odds."""


NO_OVERRIDE = Override()


def shared_link_prior(accounts: Any) -> Any:
    """Return the prior of one link or of many, on which no decision bears. With one account, 0."""
    return (
        _SHARED_LINK_PRIOR * (np.clip(accounts - 1, 0, None) / _HOUSEHOLD_ACCOUNTS).clip(0, 1) ** 2
    )


_FEW_ACCOUNTS_PRIORS: list[float] = shared_link_prior(np.arange(_HOUSEHOLD_ACCOUNTS + 2)).tolist()


class Standings:
    """Accounts are named by digests. A change returns the nodes whose `override_of` may differ."""

    def __init__(
        self,
        detector: Detector,
        decisions: "pl.DataFrame | None",
        uses: "pl.DataFrame | None",
        account_sizes: AccountSizes,
    ) -> None:
        self.history = DecisionHistory(decisions)
        self._in_force = DecisionsInForce(standing_rows(decisions))
        self.decisions, self._of_reviews = self._in_force.by_target, self._in_force.of_reviews
        self.further_links = detector.further_links
        self.accounts_are_silent = detector.accounts_are_silent
        self._is_centred, self.account_sizes = detector.is_centred, account_sizes
        potential = np.log(np.maximum(detector.potentials["reviewer"], np.finfo(float).tiny))
        self.certain_messages: list[float] = (potential[:, SPAM] - potential[:, GENUINE]).tolist()
        """By its class, the log-odds that a decided review sends to its account."""
        self._switches = detector.switches
        self._uses = LinkUses(uses, self._in_force.class_of)
        self._exposed_by: dict[Target, frozenset[int]] = {}
        self._exposing: dict[int, set[Target]] = {}
        """By account, the directly incriminated links that it uses."""
        self._follow_links(self._links_near_decisions())

    @property
    def is_empty(self) -> bool:
        return not (self.decisions or self.further_links)

    @property
    def next_expiry(self) -> float:
        return self._in_force.next_to_expire()[0]

    def decide(self, row: DecisionRow) -> set[Target]:
        return self._replace((row.kind, row.target), row if row.is_evidence else None)

    def expire(self, time: float) -> Iterator[tuple[DecisionRow, set[Target]]]:
        """End the decisions that have run out, and yield each with its changes."""
        while True:
            expires, row = self._in_force.next_to_expire()
            if row is None or expires > time:
                return
            yield row, self._replace((row.kind, row.target), None)

    def place_decision(self, review_id: str, account: int, *, is_present: bool) -> set[Target]:
        """Take note that a review has come or gone, if it has a decision."""
        row = self.decisions.get(("review", id_digest(review_id)))
        if row is None:
            return set()
        return self.decide(
            row._replace(account=account, target_id=review_id if is_present else None)
        )

    def count_uses(self, account: int, links: Sequence[Target], reviews: int) -> set[Target]:
        """Add a review's links, or with -1 take them away."""
        for link in links:
            self._uses.count(link, account, reviews)
        self.account_sizes.add(account, reviews)
        changed = self._follow_links(links)
        if account in self._of_reviews:
            changed.add(("reviewer", account))
        return changed

    @contextmanager
    def trying_uses(self, account: int, links: Sequence[Target]) -> Iterator[set[Target]]:
        """Count a review's links within the block, and leave no trace of them."""
        new = [link for link in links if account not in self._uses.users_of(link).reviews]
        try:
            yield self.count_uses(account, links, 1)
        finally:
            self.account_sizes.add(account, -1)
            for link in links:
                if link in new:
                    self._uses.forget(link, account)
                else:
                    self._uses.count(link, account, -1)
            self._follow_links(links)

    @contextmanager
    def trying_decisions(self, targets: Iterable[Target]) -> Iterator[None]:
        """Undo, at the end of the block, whatever is decided on these targets within it."""
        before = {target: self.decisions.get(target) for target in targets}
        with self._in_force.keeping_expiries():
            try:
                yield
            finally:
                for target, row in before.items():
                    self._replace(target, row)

    def override_of(self, target: Target) -> Override:
        kind, digest = target
        if row := self.decisions.get(target):
            return Override(prior=float(bool(row.spam)))
        if kind == "reviewer" and digest in self._of_reviews:
            if self._in_force.class_of(digest) and self.spam_settles(digest):
                return Override(prior=1.0)
            if self.accounts_are_silent:
                return NO_OVERRIDE
            removed = (row for row in self._of_reviews[digest].values() if row.target_id is None)
            messages = (self.certain_messages[bool(row.spam)] for row in removed)
            return Override(shift=math.fsum(messages))
        if kind not in self._switches or kind == "reviewer":
            return NO_OVERRIDE
        users = self._uses.users_of(target)
        if _has_enough_spam(users) or self._exposed_among(users):
            return Override(prior=1.0)
        return Override(_FEW_ACCOUNTS_PRIORS[min(len(users.accounts), _HOUSEHOLD_ACCOUNTS + 1)])

    def spam_settles(self, account: int) -> bool:
        """Whether a review that is decided as spam makes this account certain."""
        if self.accounts_are_silent:
            return True
        return not self._is_centred and self.account_sizes.of(account) > _MOST_REVIEWS_LEFT_TO_BP

    def affected_nodes(self) -> set[Target]:
        """Return all whose prior decisions may have changed."""
        accounts = {("reviewer", account) for account in self._of_reviews}
        links = {link for account in self._exposing for link in self._uses.links_of(account)}
        return {*self.decisions, *accounts, *links, *self._links_near_decisions()}

    def grounds_of(self, link: Target) -> list[list[DecisionRow]]:
        """Return the decisions for spam behind a link's prior, in one list for each account."""
        users = self._uses.users_of(link)
        if not _has_enough_spam(users) and (exposed := self._exposed_among(users)):
            others = sorted({other for account in exposed for other in self._exposing[account]})
            own = [[self.decisions[other]] for other in others if other in self.decisions]
            spam = {account for other in others for account in self._uses.users_of(other).spam}
            return own + [self._in_force.for_spam_on(account) for account in sorted(spam)]
        if len(users.accounts) > _MOST_ACCOUNTS_TO_EXPOSE and not _has_enough_spam(users):
            return []  # They are many, and no reason for anything.
        return [self._in_force.for_spam_on(account) for account in sorted(users.spam)]

    def spam_accounts_needed(self, link: Target) -> int | None:
        """Return how many of its own accounts incriminate a link. None if those do not."""
        users = self._uses.users_of(link)
        return _least_spam_accounts(users) if _has_enough_spam(users) else None

    def decision_on(self, kind: str, node_id: str) -> pb.Decision | None:
        row = self.decisions.get((kind, id_digest(node_id)))
        return row.to_proto() if row else None

    def describe(self, kind: str, node_id: str) -> pb.Standing | None:
        """Return None for a review, an account or a product on which no decision bears."""
        target = kind, digest = kind, id_digest(node_id)
        row, related = self.decisions.get(target), []
        of_reviews = self._of_reviews.get(digest, {}).values() if kind == "reviewer" else ()
        if not (row or of_reviews or kind in self.further_links):
            return None
        standing = pb.Standing(kind=kind, id=node_id, decision=row.to_proto() if row else None)
        standing.incriminated = self.override_of(target).prior == 1
        if kind in self.further_links:
            users = self._uses.users_of(target)
            standing.accounts, standing.spam_accounts = len(users.accounts), len(users.spam)
            standing.genuine_accounts = len(users.genuine)
            if standing.incriminated and not (row or _has_enough_spam(users)):
                standing.exposed_accounts = len(self._exposed_among(users))
            related = [max(rows, key=_recency) for rows in self.grounds_of(target)]
        elif of_reviews:
            related = [each for each in of_reviews if each.spam]
            standing.spam_reviews = len(related)
            standing.genuine_reviews = len(of_reviews) - len(related)
        newest = heapq.nlargest(_MOST_RELATED, related, key=_recency)
        standing.related.extend(each.to_proto() for each in newest)
        return standing

    def _replace(self, target: Target, row: DecisionRow | None) -> set[Target]:
        kind, digest = target
        rows = (self.decisions.get(target), row)
        accounts = {each.account for each in rows if each and each.account is not None}
        if kind == "reviewer":
            accounts.add(digest)
        classes_before = {account: self._in_force.class_of(account) for account in accounts}
        self._in_force.put(target, row)
        links = [target] if kind in self.further_links else []
        for account, before in classes_before.items():
            if self._in_force.class_of(account) != before:
                links += self._uses.reclassify(account)
        return {target, *(("reviewer", each) for each in accounts), *self._follow_links(links)}

    def _links_near_decisions(self) -> set[Target]:
        if not self.further_links:
            return set()
        decided = {digest for kind, digest in self.decisions if kind == "reviewer"}
        spam_accounts = filter(self._in_force.class_of, decided | self._of_reviews.keys())
        links = {link for account in spam_accounts for link in self._uses.links_of(account)}
        return links | {target for target in self.decisions if target[0] in self.further_links}

    def _follow_links(self, links: Iterable[Target]) -> set[Target]:
        """Note whom these links expose now. Returns them, and the other links of those accounts."""
        changed = set(links)
        if not (self.decisions or self._exposed_by):
            return changed
        for link in tuple(changed):
            before, now = self._exposed_by.pop(link, frozenset()), self._accounts_exposed_by(link)
            if now:
                self._exposed_by[link] = now
            for account in before ^ now:
                exposing = self._exposing.pop(account, set()) ^ {link}
                if exposing:
                    self._exposing[account] = exposing
                changed.update(self._uses.links_of(account))
        return changed

    def _accounts_exposed_by(self, link: Target) -> frozenset[int]:
        users, row = self._uses.users_of(link), self.decisions.get(link)
        is_incriminated = row.spam if row else _has_enough_spam(users)
        is_small = len(users.accounts) <= _MOST_ACCOUNTS_TO_EXPOSE
        return frozenset(users.accounts if is_incriminated and is_small else ())

    def _exposed_among(self, users: Users) -> set[int]:
        """Return a link's accounts that use an incriminated one, if they are enough to matter."""
        if not _LEAST_EXPOSED_ACCOUNTS <= len(users.accounts) <= _MOST_ACCOUNTS_TO_EXPOSE:
            return set()
        exposed = (self._exposing.keys() & users.accounts) - users.genuine
        is_enough = len(exposed) >= max(_LEAST_EXPOSED_ACCOUNTS, len(users.accounts) / 2)
        return exposed if is_enough else set()


def _least_spam_accounts(users: Users) -> int:
    by_size = math.ceil((len(users.accounts) / _ACCOUNTS_PER_SPAM_ACCOUNT) ** 2)
    return max(by_size, len(users.genuine) + 1)


def _has_enough_spam(users: Users) -> bool:
    """A link that one account has to itself says nothing that the account does not."""
    if not users.spam or len(users.accounts) == 1:
        return False
    return len(users.spam) >= _least_spam_accounts(users)


def _recency(row: DecisionRow) -> tuple[float, int]:
    return row.moment, row.target


def read_standings(snapshot: Snapshot) -> Standings:
    """Return a review network's, for the caller to change."""
    tables = snapshot.table(DECISIONS_TABLE), snapshot.table(LINK_USES_TABLE)
    # These must not hold the snapshot itself, or `standings_of` would keep it open.
    index, offsets, accounts = (
        snapshot.index,
        snapshot.arrays["offsets"],
        snapshot.nodes_of("reviewer"),
    )

    def read_sizes() -> "tuple[pl.Series, Any]":
        nodes = np.arange(accounts.start, accounts.stop)
        return index.series(nodes), offsets[nodes + 1] - offsets[nodes]

    return Standings(snapshot.detector, *tables, AccountSizes(read_sizes))


@once_per_snapshot
def standings_of(snapshot: Snapshot) -> Standings:
    """The same, but shared. Do not change them."""
    return read_standings(snapshot)
