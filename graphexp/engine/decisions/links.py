"""Which accounts use which further links: a snapshot's table of that, and the changes since."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from graphexp.engine.decisions.table import Target
from graphexp.engine.graph.digests import DigestIndex

if TYPE_CHECKING:
    import polars as pl

ClassOf = Callable[[int], bool | None]
"""Says whether the account with this digest is decided as spam; None if it is not decided."""

_LEAST_KEPT_ACCOUNTS = 64  # A smaller link is quickly read again.


class Users:
    """The accounts of one link, by their digests."""

    __slots__ = ("accounts", "genuine", "reviews", "spam")

    def __init__(self, reviews: dict[int, int], class_of: ClassOf) -> None:
        self.reviews = reviews
        """For each account that ever used it, the number of its reviews that still do."""
        self.accounts: set[int] = set()
        """Those that use it, and those decided as spam that once did: removing spam clears none."""
        self.spam: set[int] = set()
        self.genuine: set[int] = set()
        for account in reviews:
            self.sort(account, class_of(account))

    def sort(self, account: int, is_spam: bool | None) -> None:
        """Put an account into the sets in which it belongs now."""
        for members in (self.accounts, self.spam, self.genuine):
            members.discard(account)
        reviews = self.reviews.get(account)
        if reviews or (is_spam and reviews is not None):
            self.accounts.add(account)
            if is_spam is not None:
                (self.spam if is_spam else self.genuine).add(account)


class _StoredUses:
    """The rows of one kind of link."""

    def __init__(self, rows: "pl.DataFrame") -> None:
        self.links, self.accounts = rows["link"].to_numpy(), rows["account"].to_numpy()
        self.reviews = rows["reviews"].to_numpy()
        self.by_link, self.by_account = DigestIndex(self.links), DigestIndex(self.accounts)


class LinkUses:
    def __init__(self, table: "pl.DataFrame | None", class_of: ClassOf) -> None:
        """`table` has the columns of `LINK_USES_TABLE`."""
        parts = {} if table is None else table.partition_by("kind", as_dict=True)
        self._stored = {str(kind): _StoredUses(rows) for (kind,), rows in parts.items()}
        self._class_of = class_of
        self._kept: dict[Target, Users] = {}
        self._last_read: tuple[Target, Users] | None = None
        self._later_links: dict[int, list[Target]] = {}

    def users_of(self, link: Target) -> Users:
        if link in self._kept:
            return self._kept[link]
        last_read = self._last_read
        if last_read and last_read[0] == link:  # One question about a link leads to several.
            return last_read[1]
        kind, digest = link
        reviews = {}
        if (stored := self._stored.get(kind)) and len(rows := stored.by_link.places_of(digest)):
            pairs = zip(stored.accounts[rows].tolist(), stored.reviews[rows].tolist(), strict=True)
            reviews = dict(pairs)
        users = Users(reviews, self._class_of)
        if len(reviews) >= _LEAST_KEPT_ACCOUNTS:
            self._kept[link] = users
        self._last_read = link, users
        return users

    def links_of(self, account: int) -> list[Target]:
        """Return all that an account has ever used."""
        links = list(self._later_links.get(account, ()))
        for kind, stored in self._stored.items():
            digests = stored.links[stored.by_account.places_of(account)].tolist()
            links += ((kind, digest) for digest in digests)
        return links

    def count(self, link: Target, account: int, reviews: int) -> None:
        """Add so many of an account's reviews to a link. The number is negative for a removal."""
        users = self._kept[link] = self.users_of(link)
        if account not in users.reviews:
            self._later_links.setdefault(account, []).append(link)
        users.reviews[account] = users.reviews.get(account, 0) + reviews
        users.sort(account, self._class_of(account))

    def forget(self, link: Target, account: int) -> None:
        """Undo the `count` by which an account first came to a link."""
        users = self._kept[link]
        del users.reviews[account]
        users.sort(account, None)
        self._later_links[account].remove(link)
        if not users.reviews:
            del self._kept[link]
        if not self._later_links[account]:
            del self._later_links[account]

    def reclassify(self, account: int) -> list[Target]:
        """Take note that decisions have changed an account's class, and return its links."""
        links, self._last_read = self.links_of(account), None
        for link in links:
            if link in self._kept:
                self._kept[link].sort(account, self._class_of(account))
        return links
