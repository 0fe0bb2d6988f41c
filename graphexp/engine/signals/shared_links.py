"""Accounts that share a further link.

Households and offices share links too. So a link needs more accounts than a household has, and
either such sharing is rare for its kind, or its accounts praise or attack one product.
"""

import math
from collections.abc import Iterator

import numpy as np

from graphexp.common.campaigns import SHARED_LINK
from graphexp.engine.features.surprise import HIGHEST_CHANCE, binomial_surprise, surprise_by_chance
from graphexp.engine.graph.arrays import Ints
from graphexp.engine.signals.history import BOTTOM, TOP, History
from graphexp.engine.signals.signal import ITS_PRODUCT, Finding
from graphexp.engine.signals.windows import LAST_DAY
from graphexp.engine.signals.wording import by_chance, grade_words

_LEAST_ACCOUNTS = 6
_MOST_ACCOUNTS = 256  # More is a carrier or a campus, unless they agree on a product.
_MOST_REVIEWS = 1 << 14  # A link with more is not searched.
_MOST_TELLING_ACCOUNTS = 12  # More add no surprise, so that an office does not top a burst.
_FITTED_STEPS = 3
_CHANCE_OF_ANOTHER, _WEIGHT_OF_CHANCE = 0.05, 4  # It is assumed, and counts as so many links.
_DOUBT_OF_FIT = 10  # Few links are that large, so the fit may be wrong by this factor.
_RARE_SHARE = 0.05  # Of a kind's links, the most that may have `_LEAST_ACCOUNTS` for that to tell.
_ASSUMED_LINKS = 1000  # Crowded links are measured against this many at least.


class SharedLinks:
    """The links of one kind."""

    def __init__(self, history: History, kind: str) -> None:
        self._history, self._kind = history, kind
        self._by_accounts = np.zeros(_MOST_ACCOUNTS + 2, np.int64)
        """The number of links with each number of accounts. The last has all larger ones."""
        for links in history.lists[kind].stored_blocks():
            self.count(links, 1)

    def count(self, links: Ints, amount: int) -> None:
        """Count ascending links in. Before they gain reviews, count them out with -1."""
        accounts = self._accounts(*self._reviews_of(links), len(links))
        sizes = accounts[accounts > 0].clip(max=_MOST_ACCOUNTS + 1)
        self._by_accounts += amount * np.bincount(sizes, minlength=len(self._by_accounts))

    def find(self, links: Ints) -> Iterator[Finding]:
        """Search some ascending links."""
        links = links[self._history.lists[self._kind].sizes_of(links) >= _LEAST_ACCOUNTS]
        reviews, places = self._reviews_of(links)
        accounts = self._accounts(reviews, places, len(links))
        is_crowded = accounts[places] >= _LEAST_ACCOUNTS
        reviews, places = reviews[is_crowded], places[is_crowded]
        order = np.argsort(places, kind="stable")
        reviews, places = reviews[order], places[order]
        if self._by_accounts[_LEAST_ACCOUNTS:].sum() <= _RARE_SHARE * max(
            self._by_accounts.sum(), _ASSUMED_LINKS
        ):
            yield from self._by_size(links, accounts, reviews, places)
        for grade in (TOP, BOTTOM):
            matches = self._history.grades[reviews] == grade
            yield from self._by_agreement(links, accounts, reviews[matches], places[matches], grade)

    def _reviews_of(self, links: Ints) -> tuple[Ints, Ints]:
        return self._history.lists[self._kind].reviews_of(links, _MOST_REVIEWS)

    def _accounts(self, reviews: Ints, groups: Ints, group_count: int) -> Ints:
        """Return the number of different accounts in each group of the reviews."""
        uses = np.unique(groups << 32 | self._history.accounts[reviews])
        return np.bincount(uses >> 32, minlength=group_count)

    def _by_size(
        self, links: Ints, accounts: Ints, reviews: Ints, places: Ints
    ) -> Iterator[Finding]:
        """Past a household's size, links thin out by a power law that the first steps show."""
        household = _LEAST_ACCOUNTS - 1
        fitted = self._by_accounts[household : household + _FITTED_STEPS + 1]
        chance = (fitted[1:].sum() + _WEIGHT_OF_CHANCE * _CHANCE_OF_ANOTHER) / (
            fitted[:-1].sum() + _WEIGHT_OF_CHANCE
        )
        step = (household + 1) / (household + 2)
        exponent = math.log(max(chance, _CHANCE_OF_ANOTHER), step) - 1
        multiples = accounts.clip(household, _MOST_TELLING_ACCOUNTS) / household
        tests = max(self._by_accounts[household:].sum(), 1)
        scores = exponent * np.log10(multiples) - math.log10(_DOUBT_OF_FIT * tests)
        is_found = (scores > 0) & (accounts >= _LEAST_ACCOUNTS) & (accounts <= _MOST_ACCOUNTS)
        for place in np.flatnonzero(is_found).tolist():
            as_many = int(self._by_accounts[accounts[place] :].sum())
            reason = (
                f"{accounts[place]:,} accounts share one {self._kind}, where only {as_many:,} of "
                f"{self._by_accounts.sum():,} {'has' if as_many == 1 else 'have'} so many."
            )
            members = reviews[slice(*places.searchsorted([place, place + 1]))]
            yield self._finding(int(links[place]), float(scores[place]), reason, members)

    def _by_agreement(
        self, links: Ints, accounts: Ints, reviews: Ints, places: Ints, grade: int
    ) -> Iterator[Finding]:
        history = self._history
        pairs, groups = np.unique(places << 32 | history.products[reviews], return_inverse=True)
        agreeing = self._accounts(reviews, groups, len(pairs))
        tested = np.flatnonzero(agreeing >= _LEAST_ACCOUNTS)
        places, products, agreeing = (
            pairs[tested] >> 32,
            pairs[tested] & 0xFFFFFFFF,
            agreeing[tested],
        )
        sizes = history.lists[self._kind].sizes_of(links[places])
        shares = (history.lists["product"].sizes_of(products) - agreeing + 1) / history.count
        chances = (history.local_lift * shares).clip(max=HIGHEST_CHANCE)
        surprises = binomial_surprise(agreeing, sizes - agreeing, chances / (1 - chances))
        scores = surprises - surprise_by_chance(history.count)
        for found in np.flatnonzero(scores > 0).tolist():
            reason = (
                f"{agreeing[found]:,} of the {accounts[places[found]]:,} accounts on one "
                f"{self._kind} wrote {grade_words(grade, history.rating_scale)} reviews of "
                f"{ITS_PRODUCT}, where {by_chance(sizes[found] * chances[found])}."
            )
            members = reviews[groups == tested[found]]
            yield self._finding(int(links[places[found]]), float(scores[found]), reason, members)

    def _finding(self, link: int, score: float, reason: str, reviews: Ints) -> Finding:
        dated = reviews[~np.isnan(self._history.times[reviews])]
        days = np.sort(self._history.days(dated))[:_LEAST_ACCOUNTS]
        since = int(days[-1]) if len(days) else LAST_DAY
        return Finding(SHARED_LINK, link, score, reason, reviews, (link,), "", since)
