"""The one estimator of a rate and its interval, for audits of every kind, samples and tuning.

Targets fall into four *cells*, by verdict and by class. A rate is one cell's total over the sum of
it and another. A total is the labels that stand for themselves, plus what a sample shows of the
other targets that have its verdict.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.statistics.uncertainty import sample_interval, wilson_interval
from graphexp.engine.graph.arrays import Flags, Floats, Ints
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.engine.inference.network import NO_CLASS

MIN_REVIEWS = 30
"""A rate of fewer reviews than this is too uncertain to compare with another."""
MOST_UNSEEN_SHARE = 0.01
"""Labels count as complete if the targets without one could move no rate by more."""
ROUNDING = 1e-9
"""Subtracting sums of weights can leave this much of the total behind."""

# A rate is not told if one more label could move it further, or the targets that none stands for.
_MOST_MOVE_BY_ONE_LABEL, _MOST_MOVE_BY_UNSEEN = 0.25, 0.1
_DECIMALS = 12  # Rounding keeps the report independent of the order of a machine's sums.

UNFLAGGED, FLAGGED = range(2)
OUTSIDE, STOOD_FOR, FOR_ITSELF, FOR_OTHERS = _ROLES = range(4)
"""A target's role: no rate is about it, a sample stands for it, or its own label counts."""
_KEY_SHAPE = (2, len(_ROLES), 3)  # By verdict, by role, and by label from NO_CLASS on.
KEYS = math.prod(_KEY_SHAPE)


def keys_of(flagged: Any, roles: Any, labels: Any) -> NDArray[np.int8]:
    """Packs each target's verdict, role and label into a number below `KEYS`."""
    return ((flagged * np.int8(len(_ROLES)) + roles) * 3 + labels - NO_CLASS).astype(np.int8)


def parts_of(keys: Ints) -> tuple[Ints, Ints, Ints]:
    """Undoes `keys_of`."""
    verdicts, roles, labels = np.unravel_index(keys, _KEY_SHAPE)
    return verdicts, roles, labels + NO_CLASS


class Rate(NamedTuple):
    """Its two *sides* are the cell without the event, and the cell with it."""

    name: str
    verdicts: tuple[int, int]
    classes: tuple[int, int]

    def sides_of(self, by_cell: Floats) -> Floats:
        """Turns (..., verdicts, classes) into (..., sides)."""
        return by_cell[..., self.verdicts, self.classes]


MISS_RATE = Rate("false_negative", (FLAGGED, UNFLAGGED), (SPAM, SPAM))
FALSE_FLAG_RATE = Rate("false_positive", (UNFLAGGED, FLAGGED), (GENUINE, GENUINE))
PRECISION = Rate("precision", (FLAGGED, FLAGGED), (GENUINE, SPAM))
FLAG_RATE = Rate("flagged", (UNFLAGGED, FLAGGED), (GENUINE, GENUINE))
"""It needs no labels, so every target counts as genuine in it."""
VERDICT_RATES = (FLAG_RATE, MISS_RATE, FALSE_FLAG_RATE, PRECISION)


@dataclass(frozen=True)
class Cells:
    """Sums over some targets, as (..., verdicts, classes). Leading axes are shared."""

    labels: Floats
    """The number of all labels, whatever their role."""
    own_labels: Floats
    own: Floats
    """The weights of the labels that stand for themselves."""
    own_squares: Floats
    drawn_labels: Floats
    drawn: Floats
    """The weights of those that stand for others too. Only their proportions matter."""
    drawn_squares: Floats
    drawn_from: Floats
    """(..., verdicts): the number of targets that those stand for."""

    @classmethod
    def of_sums(cls, sums: Floats) -> Self:
        """`sums` is (..., 3, KEYS): the number of targets, their weights, and the squares."""
        by_key = sums.reshape(*sums.shape[:-1], *_KEY_SHAPE)
        counts = by_key[..., 0, :, :, :]
        is_filled = by_key[..., :1, :, :, 1:] > 0  # A difference of sums may not be exactly 0.
        labelled = np.moveaxis(by_key[..., 1:] * is_filled, -4, 0)
        own_labels, own, own_squares = labelled[..., FOR_ITSELF, :]
        drawn_labels, drawn, drawn_squares = labelled[..., FOR_OTHERS, :]
        labels = counts[..., 1:].sum(axis=-2)
        drawn_from = counts[..., [STOOD_FOR, FOR_OTHERS], :].sum(axis=(-2, -1))
        return cls(
            labels, own_labels, own, own_squares, drawn_labels, drawn, drawn_squares, drawn_from
        )

    @property
    def used(self) -> Floats:
        """The number of labels that stand for something."""
        return self.own_labels + self.drawn_labels

    @property
    def covered(self) -> Floats:
        """(..., verdicts): the number of targets that the labels stand for."""
        return self.own_labels.sum(axis=-1) + self.drawn_from

    @cached_property
    def shares(self) -> Floats:
        """Each class's share of a verdict's sample; 0 without one."""
        return _ratio(self.drawn, self.drawn.sum(axis=-1, keepdims=True))

    @property
    def totals(self) -> Floats:
        return self.own + self.drawn_from[..., None] * self.shares

    @cached_property
    def sample_trials(self) -> Floats:
        """(..., verdicts): the size of a plain sample from endless targets that tells as much."""
        total, shares = self.drawn.sum(axis=-1), self.shares
        # A label leaves no doubt about its own target, so one of weight 1 adds no variance.
        excess = self.drawn_squares - self.drawn * _ratio(total, self.drawn_from)[..., None]
        excess = excess.clip(min=0)
        plain = shares.prod(axis=-1)
        observed = _ratio((excess * (1 - shares) ** 2).sum(axis=-1), plain)
        # The heavy labels can lack the rare class by chance, so they are never taken to vary less.
        variance = np.maximum(observed, excess.sum(axis=-1))
        return np.where(variance > ROUNDING * total**2, _ratio(total**2, variance), np.inf)


class Estimate(NamedTuple):
    """The rates of some cells. Every array has their leading axes."""

    rate: Floats
    """NaN where it is undefined, or cannot be told."""
    size: Floats
    """The number of targets on both sides that the labels stand for."""
    counts: Floats
    """(..., sides): the number of labels that stand for something."""
    trials: Floats
    """(..., sides): the number of labels of one weight that would be as informative."""
    trial_weights: Floats
    """(..., sides): that weight."""

    @property
    def plain_trials(self) -> Floats:
        """The number of labels that would tell the rate as well, if each counted once."""
        trials = np.maximum(self.trials.sum(axis=-1), 1)
        return self.size**2 / (self.trial_weights.prod(axis=-1) * trials)

    @property
    def has_enough_labels(self) -> Flags:
        return np.minimum(self.counts.sum(axis=-1), self.plain_trials + ROUNDING) >= MIN_REVIEWS

    def among_trials(self, rate: Floats) -> Floats:
        """Turns a rate among targets into the share of these trials that would have the event."""
        with_event = rate / self.trial_weights[..., 1]
        return with_event / (with_event + (1 - rate) / self.trial_weights[..., 0])


class Bounded(NamedTuple):
    """An estimate with its 95% interval."""

    value: float
    low: float
    high: float


def estimate(rate: Rate, cells: Cells, most_move: float = _MOST_MOVE_BY_ONE_LABEL) -> Estimate:
    """A rate that one more label could move by over `most_move` is not told."""
    verdicts, totals = list(rate.verdicts), rate.sides_of(cells.totals)
    size = totals.sum(axis=-1)
    value = _ratio(totals[..., 1], size)
    labels = cells.drawn_labels.sum(axis=-1)
    unseen = (cells.drawn_from * (labels == 0))[..., sorted(set(verdicts))].sum(axis=-1)
    # What the rate would become if a side's sample had one more label of that side's class.
    step = (_ratio(cells.drawn_from, labels) - 1).clip(min=0)[..., verdicts]
    room = rate.sides_of(1 - cells.shares) * np.stack([value, 1 - value], axis=-1)
    move = (room * _ratio(step, size[..., None] + step)).max(axis=-1)
    is_told = (size > 0) & (unseen <= _MOST_MOVE_BY_UNSEEN * size) & (move <= most_move)
    trial_weights = _trial_weights(rate, cells)
    return Estimate(
        rate=np.where(is_told, value, np.nan),
        size=size,
        counts=rate.sides_of(cells.used),
        trials=totals / trial_weights,
        trial_weights=trial_weights,
    )


def bounded(rate: Rate, cells: Cells) -> Bounded | None:
    """Returns the rate among these very targets, with its interval; None if it cannot be told.

    It is never shown without that interval, so it may rest on very few labels.
    """
    found = estimate(rate, cells, most_move=1)
    if np.isnan(found.rate):
        return None
    return Bounded(*map(float, (found.rate, *interval(rate, cells, found))))


def interval(
    rate: Rate, cells: Cells, found: Estimate, design_effect: Floats | None = None
) -> tuple[Floats, Floats]:
    """Returns the ends of each rate's 95% interval.

    Each source of doubt gets Wilson's interval: each verdict's sample, and which targets happened
    to come. Those are carried over to the rate, and added in squares on the arcsine scale.

    With a `design_effect`, the interval is about targets like these. Without one it is about these
    very targets, and only the samples leave any doubt.
    """
    value, ends = found.rate, []
    effect = 1 if design_effect is None else design_effect
    with np.errstate(divide="ignore", invalid="ignore"):
        for verdict in set(rate.verdicts):
            trials = cells.sample_trials[..., verdict] / effect
            of_sample = sample_interval(cells.shares[..., verdict, SPAM], trials)
            # Targets that no label stands for may be all genuine, or all spam.
            has_sample = cells.drawn_labels[..., verdict, :].any(axis=-1)
            shares = [np.where(has_sample, of_sample[end], end) for end in (0, 1)]
            ends.append([_rate_with(rate, cells, verdict, share) for share in shares])
        if design_effect is not None:
            trials = 1 / (_variance_if_all_labelled(rate, cells) * effect)
            ends.append([*wilson_interval(value, trials)])
    centre = np.arcsin(np.sqrt(value))
    moves = np.nan_to_num(np.arcsin(np.sqrt(ends)) - centre)  # (sources, 2, ...)
    down, up = (
        np.linalg.norm(each, axis=0)
        for each in (moves.min(axis=1, initial=0), moves.max(axis=1, initial=0))
    )
    low, high = (np.sin(np.clip([centre - down, centre + up], 0, math.pi / 2)) ** 2).round(
        _DECIMALS
    )
    return np.where(down > ROUNDING, low, value), np.where(up > ROUNDING, high, value)


def weight_factors(cells: Cells) -> Floats:
    """Returns (..., KEYS): what a label's base weight is multiplied by, to fit these targets."""
    factors = np.zeros((*cells.drawn_from.shape, *_KEY_SHAPE[1:]))
    factors[..., FOR_ITSELF, 1:] = 1
    factors[..., FOR_OTHERS, 1:] = _ratio(cells.drawn_from, cells.drawn.sum(axis=-1))[..., None]
    return factors.reshape(*factors.shape[:-3], KEYS)


def contributions(rate: Rate, cells: Cells) -> tuple[Floats, Floats]:
    """Returns what a target adds to each side's total: a constant, and a multiple of its weight.

    Both are (..., KEYS, sides). A target that a sample stands for adds the sample's share, and a
    sampled one corrects that by its weight. So the sums over a cluster leave out what is known of
    it for certain, which is its number of flags.
    """
    constants = np.zeros((*cells.drawn_from.shape, *_KEY_SHAPE[1:], 2))
    slopes = np.zeros_like(constants)
    factors = _ratio(cells.drawn_from, cells.drawn.sum(axis=-1))
    for side, (verdict, label) in enumerate(zip(rate.verdicts, rate.classes, strict=True)):
        share, is_of_class = (
            cells.shares[..., verdict, label, None],
            np.arange(NO_CLASS, 2) == label,
        )
        constants[..., verdict, STOOD_FOR, :, side] = share
        constants[..., verdict, FOR_OTHERS, :, side] = share
        slopes[..., verdict, FOR_ITSELF, :, side] = is_of_class
        slopes[..., verdict, FOR_OTHERS, :, side] = factors[..., verdict, None] * (
            is_of_class - share
        )
    shape = (*constants.shape[:-4], KEYS, 2)
    return constants.reshape(shape), slopes.reshape(shape)


def _rate_with(rate: Rate, cells: Cells, verdict: int, spam_share: Floats) -> Floats:
    """Returns the rate if a verdict's sample had shown another share of spam."""
    totals, shares = cells.totals, np.stack([1 - spam_share, spam_share], axis=-1)
    totals[..., verdict, :] = (
        cells.own[..., verdict, :] + cells.drawn_from[..., verdict, None] * shares
    )
    sides = rate.sides_of(totals)
    return sides[..., 1] / sides.sum(axis=-1)


def _weights_if_all_labelled(rate: Rate, cells: Cells) -> Floats:
    """(..., sides): 1, unless the targets are themselves a weighted sample of more."""
    mean = _ratio(cells.own_squares.sum(axis=-1), cells.own.sum(axis=-1))[..., list(rate.verdicts)]
    totals = rate.sides_of(cells.totals)
    squares = totals + rate.sides_of(cells.own_squares - cells.own)
    return np.where(totals > 0, _ratio(squares, totals), np.maximum(mean, 1))


def _variance_if_all_labelled(rate: Rate, cells: Cells) -> Floats:
    """Returns that of the rate among independent targets, if a single one's were 1."""
    totals, weights = rate.sides_of(cells.totals), _weights_if_all_labelled(rate, cells)
    # With no event on one side, Wilson's interval asks what that side's first would weigh.
    return (weights * totals[..., ::-1]).sum(axis=-1) / totals.sum(axis=-1) ** 2


def _trial_weights(rate: Rate, cells: Cells) -> Floats:
    """Returns each side's variance over its total, which is 1 for a plain count."""
    trials = cells.sample_trials[..., None]
    is_sample = np.isfinite(trials)
    # One more label of each class keeps a class that was not found from seeming certain.
    pull = np.where(is_sample, 2 / (trials + 2), 0)
    shares = cells.shares * (1 - pull) + pull / 2
    drawn_from = cells.drawn_from[..., None]
    variances = drawn_from**2 * shares * (1 - shares) / trials
    added = _ratio(variances, cells.own + drawn_from * shares)
    return _weights_if_all_labelled(rate, cells) + rate.sides_of(added)


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Returns 0 where the denominator is 0."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
