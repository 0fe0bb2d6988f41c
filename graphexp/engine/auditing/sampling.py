"""A stratified random sample of reviews to label, and the miss rate that its labels tell.

A *stratum* is the reviews that share a verdict and a range of reviewer degrees. Those that have a
label already are known, and stand for themselves. The sample is drawn from the others.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.auditing.blockwise import (
    Column,
    Derived,
    count_of,
    rows_where,
    selected,
    stored,
)
from graphexp.engine.auditing.dimensions import REVIEWER_DEGREE_STARTS, by_degree, paired
from graphexp.engine.auditing.facts import NO_CLASS
from graphexp.engine.auditing.uncertainty import wilson_interval
from graphexp.engine.model import scratch
from graphexp.engine.model.arrays import Floats, Indices, Ints
from graphexp.engine.model.shape import SPAM

MOST_DRAWN = 1000
"""The length of a sample's queue. A stratum's labels must also fit into one Ingest request."""

# Near the share that tells a miss rate best, for a detector that flags a tenth.
_FLAGGED_SHARE = 1 / 3
_TRIED_RATES = np.linspace(0, 1, 2001)


class Stratum(NamedTuple):
    flagged: bool
    degrees: str
    """The name of its range of reviewer degrees."""
    unlabelled: int
    """This and the next two count its reviews when the sample was drawn."""
    known: int
    known_spam: int


class Found(NamedTuple):
    """What the sample's labels have shown of one stratum."""

    labels: int
    spam: int


class Drawn(NamedTuple):
    strata: list[Stratum]
    rows: Ints
    """The drawn reviews in the queue's order, as indices of those that were given."""
    codes: Ints
    """Each one's stratum."""


class Bounded(NamedTuple):
    """An estimate with its 95% interval."""

    value: float
    low: float
    high: float


def draw_sample(
    flagged: Column, reviewer_degrees: Indices, labels: NDArray[np.int16], rng: np.random.Generator
) -> Drawn:
    """Draws a queue of unlabelled reviews. Wherever labelling stops, it is a stratified sample."""
    degrees = by_degree("reviewer_degree", reviewer_degrees, REVIEWER_DEGREE_STARTS)
    codes = stored(paired(flagged, degrees.codes, len(degrees.names)))
    strata, drawn_rows = [], []
    for code in range(2 * len(degrees.names)):
        rows = rows_where(Derived(partial(np.equal, code), codes))
        of_stratum = scratch.by_blocks(labels.take, rows)
        unlabelled = selected(rows, Derived(partial(np.equal, NO_CLASS), of_stratum))
        known_spam = count_of(Derived(partial(np.equal, SPAM), of_stratum))
        is_flagged, degree_code = divmod(code, len(degrees.names))
        name, known = degrees.names[degree_code], len(rows) - len(unlabelled)
        strata.append(Stratum(bool(is_flagged), name, len(unlabelled), known, known_spam))
        places = rng.choice(len(unlabelled), min(len(unlabelled), MOST_DRAWN), replace=False)
        drawn_rows.append(unlabelled[places].astype(np.int64))

    turns = [
        _turns(len(rows), share, rng)
        for rows, share in zip(drawn_rows, _shares_of_queue(strata), strict=True)
    ]
    queue = np.concatenate(drawn_rows)[np.argsort(np.concatenate(turns))[:MOST_DRAWN]]
    return Drawn(strata, queue, codes[queue].astype(np.int64))


def label_weight(stratum: Stratum, labels: int) -> float:
    """Returns the number of reviews that each of a stratum's labels stands for, given so many."""
    return stratum.unlabelled / labels


def miss_rate(strata: Sequence[Stratum], found: Sequence[Found]) -> Bounded | None:
    """Estimates the share of the strata's spam that is not flagged. None until spam is found.

    The interval holds each rate m for which (1 - m) x missed - m x caught could be 0, given the
    intervals of those two totals (Donner and Zou's method of variance estimates recovery).
    """
    missed, caught = (_spam_total(strata, found, flagged=verdict) for verdict in (False, True))
    if missed.value + caught.value == 0:
        return None
    rate, tried = missed.value / (missed.value + caught.value), _TRIED_RATES
    balance = (1 - tried) * missed.value - tried * caught.value
    down = np.hypot((1 - tried) * (missed.value - missed.low), tried * (caught.high - caught.value))
    up = np.hypot((1 - tried) * (missed.high - missed.value), tried * (caught.value - caught.low))
    possible = np.append(tried[(balance - down <= 0) & (balance + up >= 0)], rate)
    return Bounded(rate, float(possible.min()), float(possible.max()))


def _shares_of_queue(strata: Sequence[Stratum]) -> Floats:
    """Within a verdict, a share goes by the root of the size, so a small stratum gets some too."""
    roots = np.sqrt([stratum.unlabelled for stratum in strata])
    flagged = np.array([stratum.flagged for stratum in strata])
    of_flagged = _FLAGGED_SHARE * roots / max(roots[flagged].sum(), 1)
    of_others = (1 - _FLAGGED_SHARE) * roots / max(roots[~flagged].sum(), 1)
    return np.where(flagged, of_flagged, of_others)


def _turns(count: int, share: float, rng: np.random.Generator) -> Floats:
    """Returns when each of a stratum's reviews comes up. Its first comes at the very start.

    Without the random part, an analyst could tell a review's verdict from its place in the queue.
    """
    if count == 0:
        return np.zeros(0)
    turns = (np.arange(count) + rng.random(count)) / share
    turns[0] = -rng.random()
    return turns


def _spam_total(strata: Sequence[Stratum], found: Sequence[Found], *, flagged: bool) -> Bounded:
    """Estimates the number of spam reviews that have this verdict."""
    pairs = [pair for pair in zip(strata, found, strict=True) if pair[0].flagged == flagged]
    known = sum(stratum.known_spam for stratum, _ in pairs)
    sampled = [(stratum.unlabelled, *each) for stratum, each in pairs if each.labels]
    # A stratum without a label yet is taken to be like the others, but may be all spam or none.
    unseen = sum(stratum.unlabelled for stratum, each in pairs if not each.labels)
    if not sampled:
        return Bounded(known, known, known + unseen)
    sizes, labels, spam = np.array(sampled, float).T
    if not unseen and (labels == sizes).all():
        # A count is exact, where a share times a size is rounded differently by each processor.
        counted = known + float(spam.sum())
        return Bounded(counted, counted, counted)
    share, size = _spam_share(sizes, labels, spam), sizes.sum()
    return Bounded(
        value=known + share.value * (size + unseen),
        low=known + share.low * size,
        high=known + share.high * size + unseen,
    )


def _spam_share(sizes: Floats, labels: Floats, spam: Floats) -> Bounded:
    """Wilson's interval, on the number of plain labels that would tell as much as these do."""
    weights, rates = sizes / sizes.sum(), spam / labels
    share = min(float(weights @ rates), 1.0)
    # What each stratum would add to the variance, if a single label's variance were 1.
    parts = weights**2 * (1 - labels / sizes) / labels
    if not parts.any():  # Every review of these strata has its label.
        return Bounded(share, share, share)
    # A stratum with few labels often shows no variance by chance, so this is never taken as lower.
    trials = 1 / parts.sum()
    if variance := parts @ (rates * (1 - rates)):
        trials = min(trials, share * (1 - share) / variance)
    # Without this half label each way, one lucky find of rare spam would set the low end too high.
    correction = 0.5 / trials
    low, _ = wilson_interval(max(share - correction, 0), trials)
    _, high = wilson_interval(min(share + correction, 1), trials)
    return Bounded(share, low, high)
