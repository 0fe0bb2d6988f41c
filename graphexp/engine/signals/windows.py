"""Spans of days, over *keys*: ascending numbers that each hold a group above a day."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from graphexp.engine.graph.arrays import Flags, Floats, Ints

LEAST_REVIEWS = 3
DAY_BITS = 20
LAST_DAY = (1 << DAY_BITS) - 1


class Windows(NamedTuple):
    """Each is the keys from its start and before its end, which are of one group."""

    starts: Ints
    ends: Ints


def keys_of(groups: Ints, days: Ints | int) -> Ints:
    return groups << DAY_BITS | days


def order_of(numbers: Ints) -> Ints:
    """As a stable `np.argsort`. Sorting each number with its place is several times faster."""
    place_bits = len(numbers).bit_length()
    numbers = numbers - numbers.min(initial=np.iinfo(np.int64).max)
    if int(numbers.max(initial=0)).bit_length() + place_bits > 63:
        return np.argsort(numbers, kind="stable")
    return np.sort(numbers << place_bits | np.arange(len(numbers))) & ((1 << place_bits) - 1)


def starts_run(ascending: Ints) -> Flags:
    """Whether each number differs from the one before it."""
    return np.append(True, ascending[1:] != ascending[:-1])[: len(ascending)]


def count_between(keys: Ints, lowest: Ints, highest: Ints) -> Ints:
    """Return the number of keys in each range, with both its ends."""
    return keys.searchsorted(highest, "right") - keys.searchsorted(lowest)


def windows_of(keys: Ints, widths: Sequence[int]) -> Windows:
    """Return those that end with a day's last key, and hold `LEAST_REVIEWS` or more.

    Each starts at its first key, so it may be shorter than its width. None comes twice.
    """
    lasts = np.flatnonzero(np.append(keys[1:] != keys[:-1], True)[: len(keys)])
    lasts = lasts[lasts >= LEAST_REVIEWS - 1]
    least_spans = keys[lasts] - keys[lasts - (LEAST_REVIEWS - 1)]
    is_near = least_spans < max(widths)
    lasts, least_spans = lasts[is_near], least_spans[is_near]
    all_starts, all_ends, previous = [], [], np.full(len(lasts), -1)
    for width in sorted(widths):
        fitting = np.flatnonzero(least_spans < width)
        starts = keys.searchsorted(keys[lasts[fitting]] - (width - 1))
        is_new = starts != previous[fitting]
        previous[fitting] = starts
        all_starts.append(starts[is_new])
        all_ends.append(lasts[fitting[is_new]] + 1)
    return Windows(np.concatenate(all_starts), np.concatenate(all_ends))


def best_windows(windows: Windows, scores: Floats, least: float) -> Iterator[tuple[int, int]]:
    """Yield the best of the windows that score above `least`, so that no two overlap.

    With each comes the end of the first such window that it is joined to by overlaps. Later
    reviews do not change that one, so it can name what the window has found.
    """
    places = np.flatnonzero(scores > least)
    places = places[np.argsort(windows.starts[places], kind="stable")]
    starts, ends = windows.starts[places], windows.ends[places]
    gaps = np.flatnonzero(starts[1:] >= np.maximum.accumulate(ends)[:-1]) + 1
    for joined in np.split(places, gaps) if len(places) else ():
        first_end = int(windows.ends[joined].min())
        while len(joined):
            best = int(joined[scores[joined].argmax()])
            yield best, first_end
            is_before = windows.ends[joined] <= windows.starts[best]
            joined = joined[is_before | (windows.starts[joined] >= windows.ends[best])]
