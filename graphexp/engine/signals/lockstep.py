"""Accounts that rate the same products alike, in the same span of time.

An item is a product together with one side of the scale. Two items that one account has rated
within some months are a *pair*. Products that share a street share many accounts, so a pair is
tested against how often it comes at other times.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphexp.common.campaigns import LOCKSTEP
from graphexp.engine.features.surprise import (
    HIGHEST_CHANCE,
    allowed_drift,
    binomial_surprise,
    surprise_by_chance,
)
from graphexp.engine.graph.arrays import Floats, Ints
from graphexp.engine.signals.history import (
    MOST_REVIEWS_OF_ACCOUNT,
    NEUTRAL,
    History,
)
from graphexp.engine.signals.signal import Finding
from graphexp.engine.signals.windows import (
    DAY_BITS,
    LAST_DAY,
    LEAST_REVIEWS,
    best_windows,
    count_between,
    keys_of,
    order_of,
    starts_run,
    windows_of,
)
from graphexp.engine.signals.wording import by_chance, within

_WIDTHS = (1, 3, 7, 14, 28, 56, 112, 224)
MOST_DAYS_APART = 120
_MOST_STEPS_APART = 8  # Among an account's reviews in order. It keeps the pairs linear in those.
# A pair is taken to be of neighbours, until its past says otherwise. That counts as so many pairs.
_WEIGHT_OF_NEIGHBOURS = 100
_LEAST_OF_LIFT = 1 / 3  # Its past cannot take it below this share of what neighbours have.
_LEAST_SURPRISE = 3  # Below this, a pair is not even part of a larger group's evidence.
_TOLD_SHARE = 0.75


class _Pairs(NamedTuple):
    """Reviews of the anchors, each beside another review by its account."""

    own: Ints
    partners: Ints


class _Run(NamedTuple):
    """The accounts that have one pair of items within one window."""

    surprise: float
    expected: float
    pairs: _Pairs
    accounts: frozenset[int]
    rivals: int
    """The number of the anchor's pairs in the window, any of which might have been this one."""
    since: int


def find_lockstep(history: History, products: Ints, reviews: Ints) -> Iterator[Finding]:
    """`reviews` are those of the ascending `products`, which are the anchors."""
    least = surprise_by_chance(len(_WIDTHS) * history.graded.total)
    by_item = defaultdict(list)
    for run in _runs(history, _pairs_of(history, products, reviews)):
        by_item[_items_of(history, run.pairs.own[:1]).item()].append(run)
    for runs in by_item.values():
        runs.sort(key=lambda run: -run.surprise)
        while runs:
            strongest = runs[0]
            joined = [run for run in runs if _share_most_accounts(run, strongest)]
            runs = [run for run in runs if not _share_most_accounts(run, strongest)]
            # Each further product adds its surprise, less the choice that there was of it.
            further = [run for run in joined[1:] if run.surprise > math.log10(run.rivals)]
            gain = sum(run.surprise - math.log10(run.rivals) for run in further)
            surprise = strongest.surprise + gain
            if surprise > least:
                yield _finding(history, [strongest, *further], surprise - least)


def _items_of(history: History, reviews: Ints) -> Ints:
    return history.items[reviews] >> DAY_BITS


def _pairs_of(history: History, products: Ints, reviews: Ints) -> _Pairs:
    accounts = np.sort(history.accounts[reviews[history.grades[reviews] != NEUTRAL]])
    accounts = accounts[starts_run(accounts)]
    accounts = accounts[history.lists["reviewer"].sizes_of(accounts) > 1]
    rated, authors = history.lists["reviewer"].reviews_of(accounts, MOST_REVIEWS_OF_ACCOUNT)
    items = history.items[rated]
    can_pair = np.flatnonzero(items >= 0)
    keys = keys_of(authors[can_pair], items[can_pair] & LAST_DAY)
    order = order_of(keys)
    rated, keys = rated[can_pair[order]], keys[order]
    rated_products = (items[can_pair[order]] >> DAY_BITS) // 2
    anchored = np.flatnonzero(np.isin(rated_products, products))
    own, partners = [], []
    for direction in (-1, 1):
        places = anchored
        for steps in range(1, _MOST_STEPS_APART + 1):
            others = places + direction * steps
            is_near = np.abs(keys.take(others, mode="clip") - keys[places]) <= MOST_DAYS_APART
            is_near &= (others >= 0) & (others < len(keys))
            places, others = places[is_near], others[is_near]
            differs = rated_products[places] != rated_products[others]
            own.append(rated[places[differs]])
            partners.append(rated[others[differs]])
    return _Pairs(np.concatenate(own), np.concatenate(partners))


def _runs(history: History, pairs: _Pairs) -> Iterator[_Run]:
    if len(pairs.own) < LEAST_REVIEWS:
        return
    of_item = history.items[pairs.own]
    items, days = of_item >> DAY_BITS, of_item & LAST_DAY
    of_item.sort()
    chosen, keys = _frequent_pairs(history, pairs, items, days)
    own, partners, items = pairs.own[chosen], pairs.partners[chosen], items[chosen]

    windows = windows_of(keys, _WIDTHS)
    counts, items = windows.ends - windows.starts, items[windows.starts]
    firsts, lasts = keys[windows.starts], keys[windows.ends - 1]
    first_days, last_days = firsts & LAST_DAY, lasts & LAST_DAY
    rivals = count_between(of_item, keys_of(items, first_days), keys_of(items, last_days))
    other_rivals = count_between(of_item, keys_of(items, 0), keys_of(items, LAST_DAY)) - rivals
    at_other_times = count_between(keys, firsts & ~LAST_DAY, firsts | LAST_DAY) - counts
    partner_products = _items_of(history, partners[windows.starts]) // 2

    def chances_given(shares: Floats) -> Floats:
        of_neighbours = history.local_lift * shares
        usual = at_other_times + _WEIGHT_OF_NEIGHBOURS * of_neighbours
        usual /= other_rivals + _WEIGHT_OF_NEIGHBOURS
        return np.maximum(usual, _LEAST_OF_LIFT * of_neighbours).clip(max=HIGHEST_CHANCE)

    def surprises_given(chances: Floats) -> Floats:
        allowance = allowed_drift(last_days - first_days)
        return binomial_surprise(counts, rivals - counts, allowance * chances / (1 - chances))

    # A partner may be more popular then than on average. That is costly to see, so it comes second.
    sizes = history.lists["product"].sizes_of(partner_products)
    shares = (np.maximum(sizes - counts, 0) + 1) / history.count
    high = np.flatnonzero(surprises_given(chances_given(shares)) > _LEAST_SURPRISE)
    around = first_days[high] - MOST_DAYS_APART, last_days[high] + MOST_DAYS_APART
    others_then = np.maximum(
        _count_reviews(history, partner_products[high], *around) - counts[high], 0
    )
    shares_then = (others_then + 1) / (history.graded.between(*around) + 1)
    shares[high] = np.maximum(shares[high], shares_then)
    chances = chances_given(shares)
    surprises = surprises_given(chances)
    for best, first_end in best_windows(windows, surprises, _LEAST_SURPRISE):
        rows = slice(windows.starts[best], windows.ends[best])
        yield _Run(
            surprise=float(surprises[best]),
            expected=float(rivals[best] * chances[best]),
            pairs=_Pairs(own[rows], partners[rows]),
            accounts=frozenset(history.accounts[own[rows]].tolist()),
            rivals=int(rivals[best]),
            since=int(keys[first_end - 1] & LAST_DAY),
        )


def _frequent_pairs(history: History, pairs: _Pairs, items: Ints, days: Ints) -> tuple[Ints, Ints]:
    """Pick the pairs whose two items come together often enough, each once for an account.

    Returns their places, and their keys, whose groups stand for the two items.
    """
    partners = _items_of(history, pairs.partners)
    both = items * (np.ptp(partners) + 1) + (partners - partners.min())
    order = order_of(both)
    groups = starts_run(both[order]).cumsum()
    is_frequent = np.bincount(groups)[groups] >= LEAST_REVIEWS
    chosen, groups = order[is_frequent], groups[is_frequent]
    accounts = history.accounts[pairs.own].astype(np.int64)
    uses = groups * (np.ptp(accounts) + 1) + accounts[chosen]
    order = order_of(uses)
    firsts = order[starts_run(uses[order])]
    keys = keys_of(groups[firsts], days[chosen[firsts]])
    order = order_of(keys)
    return chosen[firsts[order]], keys[order]


def _count_reviews(history: History, products: Ints, first_days: Ints, last_days: Ints) -> Ints:
    """Return each product's number of reviews that are not neutral, within its span of days."""
    counts = np.zeros(len(products), np.int64)
    for some in history.lists["product"].in_blocks(np.unique(products)):
        reviews, keys = history.dated_reviews(some)
        keys, rows = keys[history.grades[reviews] != NEUTRAL], np.isin(products, some)
        groups = products[rows]
        spans = keys_of(groups, first_days[rows]), keys_of(groups, last_days[rows])
        counts[rows] = count_between(keys, *spans)
    return counts


def _share_most_accounts(first: _Run, second: _Run) -> bool:
    return 2 * len(first.accounts & second.accounts) >= len(first.accounts | second.accounts)


def _finding(history: History, runs: list[_Run], score: float) -> Finding:
    earliest = min(runs, key=lambda run: run.since)
    pair = tuple(int(history.products[side[0]]) for side in earliest.pairs)
    reviews = np.unique(np.concatenate([side for run in runs for side in run.pairs]))
    # Where the group shares further products, one who shares only two is likely a passer-by.
    times_in = Counter(account for run in runs for account in run.accounts)
    accounts = [account for account, count in times_in.items() if count >= min(len(runs), 2)]
    return Finding(
        kind=LOCKSTEP,
        anchor=pair[0],
        score=score,
        reason=_reason(history, runs),
        reviews=reviews[np.isin(history.accounts[reviews], accounts)],
        origin=pair,
        mark="",
        since=earliest.since,
    )


def _reason(history: History, runs: list[_Run]) -> str:
    """It counts the further products that leave most of the strongest run's accounts."""
    strongest = runs[0]
    accounts, told = strongest.accounts, [strongest]
    for run in runs[1:]:
        if len(accounts & run.accounts) >= _TOLD_SHARE * len(strongest.accounts):
            accounts, told = accounts & run.accounts, [*told, run]
    reviews = np.concatenate([side for run in told for side in run.pairs])
    reviews = reviews[np.isin(history.accounts[reviews], list(accounts))]
    products, days = len(np.unique(history.products[reviews])), np.ptp(history.days(reviews)) + 1
    return (
        f"{len(accounts):,} accounts rated the same {products} products alike "
        f"{within(int(days))}, where {by_chance(strongest.expected)}."
    )
