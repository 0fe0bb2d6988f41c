"""A stratified random sample of reviews to label, and the miss rate that its labels tell.

A *stratum* is the reviews that share one detector's verdict and a range of reviewer degrees. Those
that have a label already are known, and stand for themselves. The sample is drawn from the others.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, Derived, count_of, rows_where, selected, stored
from graphexp.engine.audit.grouping.dimensions import by_degree, paired
from graphexp.engine.audit.labels.label_sources import LEAST_REACHED_SHARE
from graphexp.engine.audit.statistics.estimator import KEYS, MISS_RATE, Bounded, Cells, bounded
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.inference.network import NO_CLASS

MOST_DRAWN = 1000
"""The length of a sample's queue."""

# Near the share that tells a miss rate best, for a detector that flags a tenth.
_FLAGGED_SHARE = 1 / 3
_VERDICTS = (False, True, None)


class Stratum(NamedTuple):
    flagged: bool | None
    """None if the detector has not scored its reviews."""
    degrees: str
    """The name of its range of reviewer degrees."""
    unlabelled: int
    """This and the next two count its reviews when the sample was drawn."""
    known: int
    known_spam: int

    @property
    def size(self) -> int:
        return self.unlabelled + self.known


class Found(NamedTuple):
    """What the sample's labels have shown of one stratum."""

    labels: int
    spam: float


class Drawn(NamedTuple):
    strata: list[Stratum]
    rows: Ints
    """The drawn reviews in the queue's order, as indices of those that were given."""
    codes: Ints
    """Each one's stratum."""


def draw_sample(
    flagged: Column,
    reviewer_degrees: Indices,
    labels: NDArray[np.int16],
    rng: np.random.Generator,
    is_scored: Column | None = None,
) -> Drawn:
    """Draws a queue of unlabelled reviews. Wherever labelling stops, it is a stratified sample.

    Reviews that the detector has not scored are drawn too, so the labels serve every detector.
    """
    degrees = by_degree("reviewer_degree", reviewer_degrees)
    verdicts = _VERDICTS[:2] if is_scored is None else _VERDICTS
    of_verdict = flagged if is_scored is None else Derived(_verdict_codes, flagged, is_scored)
    codes = stored(paired(of_verdict, degrees.codes, len(degrees.names)))
    kinds = [(verdict, name) for verdict in verdicts for name in degrees.names]
    return _draw(codes, kinds, labels, _shares_of_queue, rng)


def draw_disagreements(
    flagged: Column, disagree: Column, labels: NDArray[np.int16], rng: np.random.Generator
) -> Drawn:
    """The same of the reviews on which two detectors disagree, by the first one's verdicts."""
    codes = stored(Derived(_verdict_codes, flagged, disagree))
    return _draw(codes, [(False, "all"), (True, "all")], labels, _roots_of_sizes, rng)


def _verdict_codes(flagged: Flags, counts: Flags) -> NDArray[np.int8]:
    return np.where(counts, flagged, np.int8(_VERDICTS.index(None)))


def _draw(
    codes: NDArray[np.signedinteger],
    kinds: Sequence[tuple[bool | None, str]],
    labels: NDArray[np.int16],
    shares_of: Callable[[Sequence[Stratum]], Floats],
    rng: np.random.Generator,
) -> Drawn:
    """`kinds` has each stratum's verdict and degrees. A review with a higher code is left out."""
    strata, drawn_rows = [], []
    for code, (verdict, degrees) in enumerate(kinds):
        rows = rows_where(Derived(partial(np.equal, code), codes))
        of_stratum = scratch.by_blocks(labels.take, rows)
        unlabelled = selected(rows, Derived(partial(np.equal, NO_CLASS), of_stratum))
        known_spam = count_of(Derived(partial(np.equal, SPAM), of_stratum))
        known = len(rows) - len(unlabelled)
        strata.append(Stratum(verdict, degrees, len(unlabelled), known, known_spam))
        places = rng.choice(len(unlabelled), min(len(unlabelled), MOST_DRAWN), replace=False)
        drawn_rows.append(unlabelled[places].astype(np.int64))

    turns = [
        _turns(len(rows), share, rng)
        for rows, share in zip(drawn_rows, shares_of(strata), strict=True)
    ]
    queue = np.concatenate(drawn_rows)[np.argsort(np.concatenate(turns))[:MOST_DRAWN]]
    return Drawn(strata, queue, codes[queue].astype(np.int64))


def label_weight(stratum: Stratum, labels: int) -> float:
    """Returns the number of reviews that each of a stratum's labels stands for, given so many."""
    return stratum.unlabelled / labels


def miss_rate(strata: Sequence[Stratum], found: Sequence[Found]) -> Bounded | None:
    """Estimates the share of the strata's spam that is not flagged, once each has a label.

    The interval is about these very reviews, so it closes when all have their label.
    """
    cells = cells_of(strata, found)
    if cells.drawn.sum() < LEAST_REACHED_SHARE * cells.drawn_from.sum():
        return None
    return bounded(MISS_RATE, cells)


def cells_of(strata: Sequence[Stratum], found: Sequence[Found]) -> Cells:
    """Sums up the labels of the reviews that the detector has scored."""
    cells = Cells.of_sums(np.zeros((3, KEYS)))
    for stratum, (labels, spam) in zip(strata, found, strict=True):
        if stratum.flagged is None:
            continue
        verdict = int(stratum.flagged)
        for sums in (cells.own_labels, cells.own, cells.own_squares):
            sums[verdict] += stratum.known - stratum.known_spam, stratum.known_spam
        weight, by_class = label_weight(stratum, max(labels, 1)), np.array([labels - spam, spam])
        for power, sums in enumerate((cells.drawn_labels, cells.drawn, cells.drawn_squares)):
            sums[verdict] += by_class * weight**power
        cells.drawn_from[verdict] += stratum.unlabelled
    return cells


def _roots_of_sizes(strata: Sequence[Stratum]) -> Floats:
    """By these shares of a queue, a small stratum gets some labels too."""
    return np.sqrt([stratum.unlabelled for stratum in strata])


def _shares_of_queue(strata: Sequence[Stratum]) -> Floats:
    roots = _roots_of_sizes(strata)
    verdicts = np.array([_VERDICTS.index(stratum.flagged) for stratum in strata])
    passed, flagged, unscored = np.bincount(verdicts, roots, len(_VERDICTS)).clip(min=1)
    of_passed = (1 - _FLAGGED_SHARE) / passed
    # Unscored reviews tell nothing of this detector, so they get no more than its flags do.
    by_verdict = [of_passed, _FLAGGED_SHARE / flagged, min(of_passed, _FLAGGED_SHARE / unscored)]
    return roots * np.take(by_verdict, verdicts)


def _turns(count: int, share: float, rng: np.random.Generator) -> Floats:
    """Returns when each of a stratum's reviews comes up. Its first comes at the very start.

    Without the random part, an analyst could tell a review's verdict from its place in the queue.
    """
    if count == 0:
        return np.zeros(0)
    turns = (np.arange(count) + rng.random(count)) / share
    turns[0] = -rng.random()
    return turns
