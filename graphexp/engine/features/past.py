"""What was known before each day, and the features that a review gets from it.

A build takes all its reviews and decisions through one `Past`, day by day. A live graph does the
same with its snapshot's, and goes on with each event. Nothing is ever taken out, so a review's
features stay what they were on its arrival.

Each node has a chain of running totals, with an entry for each day on which they changed, the
newest first.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.features.definitions import MIDDLE_RATING, is_extreme
from graphexp.engine.features.evaluation import PAST_PLACES, evaluate_past
from graphexp.engine.features.feature import WEEKS_COMPARED, Burst, Decided, PastFacts, Tally
from graphexp.engine.features.surprise import PAST_DAYS
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Ints, Singles
from graphexp.engine.jit import as_int64, inline, kernel, routine

Records = NDArray[np.void]

NOBODY = -1
"""In place of a node that the graph does not have."""
REVIEW = np.dtype(
    [("account", "i8"), ("product", "i8"), ("rating", "f8"), ("day", "f8"), ("is_new", "?")],
    align=True,
)
"""The nodes have the graph's numbers, and the rating and the day are as in `Behaviour`. One that is
not new gets its features and leaves no trace."""
DECISION = np.dtype(
    [("account", "i8"), ("product", "i8"), ("spam", "?"), ("first_day", "f8"), ("end_day", "f8")]
)
"""It counts for the reviews from its first day on, and before its end. One on an account has no
product."""
CHANGE = np.dtype([("node", "i8"), ("day", "f8"), ("total", "i8"), ("amount", "i8")])
"""It adds to one of a node's totals, for the reviews of this day and later."""

_FEW_DAYS, _WEEK, _MONTH, _HALF_YEAR = 2, 7, 28, 7 * (1 + WEEKS_COMPARED)
# A node's totals. From `_EVER` on they are pairs: the decisions for genuine, and those for spam.
_REVIEWS, _NEWCOMERS, _RATED, _RATING_SUM, _FIRST_BOTTOM, _FIRST_TOP = range(6)
_EVER, _IN_HALF_YEAR, _IN_MONTH, _TOTALS = range(6, 14, 2)
_DAYS_COUNTED = {_EVER: math.inf, _IN_HALF_YEAR: _HALF_YEAR, _IN_MONTH: _MONTH}
_NO_TOTAL = -1
_RATING_UNITS = 3600  # Sums of whole numbers do not depend on their order.
_ALL_PRODUCTS = 0  # The first node is a review, so its chain is free.
_NO_ENTRY = 0  # This one is all zeros, and ends every chain.


class _Chains(NamedTuple):
    newest: Ints
    """By node: its first entry."""
    first_days: Floats
    """By node: the day of its first review, or infinity."""
    days: Floats
    """By entry, as are the next two."""
    older: Ints
    totals: Ints
    """(entries, `_TOTALS`)"""
    used: Ints
    """One number: that of the entries."""


class Past:
    def __init__(self) -> None:
        no_numbers, totals = np.zeros(0, np.int64), np.zeros((0, _TOTALS), np.int64)
        used = np.ones(1, np.int64)
        self._chains = _Chains(no_numbers, np.zeros(0), np.zeros(0), no_numbers, totals, used)

    def advance(self, reviews: Records, changes: Records, changes_before: Ints) -> Singles:
        """Take in `REVIEW`s and `CHANGE`s. Returns the reviews' features, by `PAST_PLACES`.

        `changes_before` has for each review the number of the changes that come before it.
        """
        nodes = (reviews["account"], reviews["product"], changes["node"])
        last_node = max(int(some.max(initial=_ALL_PRODUCTS)) for some in nodes)
        self._make_room(last_node + 1, self._chains.used.item() + len(reviews) + len(changes))
        values = np.full((len(reviews), len(PAST_PLACES)), np.nan)
        advance_chains(self._chains, reviews, changes, changes_before, values)
        return values.astype(np.float32)

    def _make_room(self, nodes: int, entries: int) -> None:
        chains = self._chains
        if nodes > len(chains.newest):
            chains = chains._replace(
                newest=_doubled(chains.newest, nodes),
                first_days=_doubled(chains.first_days, nodes),
            )
            chains.first_days[len(self._chains.newest) :] = math.inf
        if entries > len(chains.days):
            chains = chains._replace(
                days=_doubled(chains.days, entries),
                older=_doubled(chains.older, entries),
                totals=_doubled(chains.totals, entries),
            )
        self._chains = chains


def changes_of(decisions: Records) -> tuple[Records, Ints]:
    """Return the `CHANGE`s that some `DECISION`s make, and the decision that each comes from."""
    products, accounts = decisions["product"], decisions["account"]
    everyone = np.where(products == NOBODY, NOBODY, _ALL_PRODUCTS)
    tallies = [(nodes, pair) for nodes in (products, everyone) for pair in _DAYS_COUNTED]
    tallies.append((accounts, _EVER))
    first_days = decisions["first_day"]
    changes = np.zeros((len(decisions), len(tallies), 2), CHANGE)
    for place, (nodes, pair) in enumerate(tallies):
        start, end = changes[:, place, 0], changes[:, place, 1]
        start["node"] = end["node"] = nodes
        start["total"] = end["total"] = pair + decisions["spam"]
        start["amount"], end["amount"] = 1, -1
        start["day"] = first_days
        end["day"] = decisions["end_day"].clip(first_days, first_days + _DAYS_COUNTED[pair])
    matters = (changes["node"] != NOBODY) & np.isfinite(changes["day"])
    return changes[matters], np.nonzero(matters)[0]


def _doubled(array: NDArray[Any], least: int) -> NDArray[Any]:
    larger = scratch.zeros((max(least, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


@kernel
def advance_chains(
    chains: _Chains,
    reviews: Records,
    changes: Records,
    changes_before: Ints,
    values: Floats,
) -> None:
    done = 0
    for index in range(len(reviews) + 1):
        while done < (changes_before[index] if index < len(reviews) else len(changes)):
            change = changes[done]
            _add(chains, change.node, change.day, change.total, change.amount)
            done += 1
        if index < len(reviews) and not math.isnan(reviews[index].day):
            evaluate_past(_facts_of(chains, reviews[index]), values[index])
            if reviews[index].is_new:
                _count_review(chains, reviews[index])


@routine
def _count_review(chains: _Chains, review: Any) -> None:
    product, account, next_day = review.product, review.account, review.day + 1
    is_newcomer, burst_total = _is_newcomer(chains, review), _burst_total(chains, review)
    for node in (account, product):
        if node != NOBODY:
            chains.first_days[node] = min(chains.first_days[node], review.day)
    if product == NOBODY:
        return
    _add(chains, product, next_day, _REVIEWS, 1)
    if is_newcomer:
        _add(chains, product, next_day, _NEWCOMERS, 1)
    if burst_total != _NO_TOTAL:
        _add(chains, product, next_day, burst_total, 1)
    if not math.isnan(review.rating):
        _add(chains, product, next_day, _RATED, 1)
        _add(chains, product, next_day, _RATING_SUM, round(review.rating * _RATING_UNITS))


@routine
def _add(chains: _Chains, node: int, day: float, total: int, amount: int) -> None:
    newer, entry = _NO_ENTRY, chains.newest[node]
    while entry != _NO_ENTRY and chains.days[entry] > day:
        chains.totals[entry, total] += amount
        newer, entry = entry, chains.older[entry]
    if entry == _NO_ENTRY or chains.days[entry] < day:
        older, entry = entry, chains.used[0]
        chains.used[0] += 1
        chains.days[entry], chains.older[entry] = day, older
        for each in range(_TOTALS):
            chains.totals[entry, each] = chains.totals[older, each]
        if newer == _NO_ENTRY:
            chains.newest[node] = entry
        else:
            chains.older[newer] = entry
    chains.totals[entry, total] += amount


@routine
def _facts_of(chains: _Chains, review: Any) -> PastFacts:
    totals, day = chains.totals, review.day
    now = _entry_of(chains, review.product, day)
    week_ago = _back_to(chains, now, day - _WEEK)
    half_year_ago = _back_to(chains, week_ago, day - _HALF_YEAR)
    of_all = _entry_of(chains, _ALL_PRODUCTS, day)
    age = day - chains.first_days[review.product] if totals[now, _REVIEWS] else 0.0
    return PastFacts(
        review.rating,
        totals[now, _RATING_SUM] / totals[now, _RATED] / _RATING_UNITS,
        age,
        _tally(totals, now, _NO_ENTRY),
        _tally(totals, now, half_year_ago),
        _tally(totals, now, week_ago),
        _decided(totals, now, of_all, _EVER),
        _decided(totals, now, of_all, _IN_HALF_YEAR),
        _decided(totals, now, of_all, _IN_MONTH),
        totals[_entry_of(chains, review.account, day), _EVER],
        _bursts(chains, review, now),
    )


@inline
def _is_newcomer(chains: _Chains, review: Any) -> bool:
    return review.account == NOBODY or review.day <= chains.first_days[review.account]


@inline
def _burst_total(chains: _Chains, review: Any) -> int:
    """Return the total that counts a first review with an extreme rating, or `_NO_TOTAL`."""
    if not (_is_newcomer(chains, review) and is_extreme(review.rating)):
        return _NO_TOTAL
    return _FIRST_TOP if review.rating > MIDDLE_RATING else _FIRST_BOTTOM


@routine
def _bursts(chains: _Chains, review: Any, now: int) -> tuple[Burst, Burst, Burst]:
    total, day = _burst_total(chains, review), review.day
    return (
        _burst(chains, total, now, day, _FEW_DAYS),
        _burst(chains, total, now, day, _WEEK),
        _burst(chains, total, now, day, _MONTH),
    )


@routine
def _burst(chains: _Chains, total: int, now: int, day: float, days: int) -> Burst:
    start = _back_to(chains, now, day - days)
    if total == _NO_TOTAL or chains.totals[now, total] == chains.totals[start, total]:
        return Burst(as_int64(days), as_int64(0), as_int64(0))
    year_before = _back_to(chains, start, day - days - PAST_DAYS)
    inside = chains.totals[now, total] - chains.totals[start, total]
    before = chains.totals[start, total] - chains.totals[year_before, total]
    return Burst(as_int64(days), inside, before)


@inline
def _entry_of(chains: _Chains, node: int, day: float) -> int:
    """Return the entry with a node's totals at the start of a day."""
    return _back_to(chains, _NO_ENTRY if node == NOBODY else chains.newest[node], day)


@inline
def _back_to(chains: _Chains, entry: int, day: float) -> int:
    while entry != _NO_ENTRY and chains.days[entry] > day:
        entry = chains.older[entry]
    return as_int64(entry)


@inline
def _tally(totals: Ints, now: int, before: int) -> Tally:
    reviews = totals[now, _REVIEWS] - totals[before, _REVIEWS]
    return Tally(reviews, totals[now, _NEWCOMERS] - totals[before, _NEWCOMERS])


@inline
def _decided(totals: Ints, own: int, of_all: int, pair: int) -> Decided:
    return Decided(
        totals[own, pair + 1], totals[own, pair], totals[of_all, pair + 1], totals[of_all, pair]
    )
