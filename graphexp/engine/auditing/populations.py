"""Estimates how often an event, such as a miss, befalls any part of a population of targets.

Everything is worked out from *tallies*. A tally is an array whose last axis holds the sums over
some targets, so tallies can be added, subtracted and indexed like the sets that they stand for.
"""

import copy
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.auditing.blockwise import Column, Derived, rows_where
from graphexp.engine.auditing.dimensions import one_group
from graphexp.engine.auditing.facts import Outcomes
from graphexp.engine.auditing.labelling import (
    COVERAGE_SUMS,
    FLAGGED,
    LABELS,
    TARGETS,
    UNFLAGGED,
    VERDICTS,
    Labelling,
)
from graphexp.engine.auditing.uncertainty import (
    BLOCKS,
    Clusters,
    Likeness,
    Spread,
    likeness_of,
    wilson_interval,
)
from graphexp.engine.model import scratch
from graphexp.engine.model.arrays import Flags, Floats
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.v1 import audit_pb2 as pb

MIN_REVIEWS = 30
"""A rate of fewer reviews than this is too uncertain to compare with another."""
MIN_REVIEWERS = 10
"""To be compared, a rate's reviews must also come from at least this many reviewers."""

_WITHOUT, _WITH = _SIDES = range(2)  # A target is without the event, or with it.
_ACCOUNTS = 0
_COVERAGE_SHAPE = (len(VERDICTS), len(COVERAGE_SUMS))
# A rate is not told if the targets of a verdict that no label covers could move it by more.
_MOST_UNSEEN_SHARE = 0.01
_ROUNDING = 1e-9  # Subtracting tallies of weights can leave this much of the total behind.
_DECIMALS = 12  # Rounding keeps the report independent of the order of a machine's sums.


class _Sums(NamedTuple):
    """The parts of a tally, in their order. The first three are (..., sides)."""

    counts: Floats
    weights: Floats
    squared_weights: Floats
    coverage: Floats
    """(..., verdicts, sums), over all the targets and not only the population's."""
    blocks: Floats
    """(..., sides, clusterings, BLOCKS): the weights."""


class Estimate(NamedTuple):
    """The rates of some tallies. Every array has their leading axes."""

    rate: Floats
    """NaN where it is undefined, or cannot be told."""
    size: Floats
    """The number of the population's targets that the labels stand for."""
    counts: Floats
    """(..., sides): the number of labels."""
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
        return np.minimum(self.counts.sum(axis=-1), self.plain_trials + _ROUNDING) >= MIN_REVIEWS

    def among_trials(self, rate: Floats) -> Floats:
        """Turns a rate among targets into the share of these trials that would have the event."""
        with_event = rate / self.trial_weights[..., _WITH]
        return with_event / (with_event + (1 - rate) / self.trial_weights[..., _WITHOUT])

    def among_targets(self, share: float) -> float:
        """Undoes `among_trials`, for a single estimate."""
        with_event = share * self.trial_weights[_WITH]
        return with_event / (with_event + (1 - share) * self.trial_weights[_WITHOUT])


class Population:
    """The targets that one kind of event can befall, such as the spam, which can be missed."""

    def __init__(
        self,
        name: str,
        members: Column,
        events: Column,
        clusters: Clusters,
        labelling: Labelling | None = None,
        verdicts: tuple[int, int] = (UNFLAGGED, UNFLAGGED),
    ) -> None:
        """Notes each member's side and blocks.

        Args:
            name: The event's name in a report, such as "false_negative".
            members: (targets,): whether each target belongs to the population.
            events: (targets,): whether the event befalls it.
            clusters: Those of all the targets.
            labelling: What the labels stand for. With None, each member counts once.
            verdicts: The verdict of the members without the event, and of those with it.
        """
        self.name = name
        self._rows = rows_where(members)
        self._events = self._of_members(events)
        self._clusters = clusters
        self._clusterings = list(range(len(clusters.nodes)))
        self._cells = [
            scratch.by_blocks(_cells_of, self._events, self._of_members(blocks))
            for blocks in clusters.blocks
        ]
        self._verdicts = list(verdicts)
        self._can_be_told = labelling is None or not labelling.unreached[self._verdicts].any()
        self._labelling = labelling if labelling and labelling.is_weighted else None
        given = labelling.given_weights if labelling else None
        self._weights = None if given is None else self._of_members(given)
        (self.whole,) = self.tally(one_group(len(members)), group_count=1)

    @classmethod
    def of_misses(cls, outcomes: Outcomes) -> Self:
        _, clusters, labelling = outcomes
        spam, missed = outcomes.labelled_as(SPAM), Derived(np.logical_not, outcomes.flagged)
        return cls("false_negative", spam, missed, clusters, labelling, (FLAGGED, UNFLAGGED))

    @classmethod
    def of_false_flags(cls, outcomes: Outcomes) -> Self:
        _, clusters, labelling = outcomes
        genuine, flagged = outcomes.labelled_as(GENUINE), outcomes.flagged
        return cls("false_positive", genuine, flagged, clusters, labelling, (UNFLAGGED, FLAGGED))

    @classmethod
    def of_right_flags(cls, outcomes: Outcomes) -> Self:
        _, clusters, labelling = outcomes
        members = Derived(np.logical_and, outcomes.flagged, labelling.labelled)
        spam = outcomes.labelled_as(SPAM)
        return cls("precision", members, spam, clusters, labelling, (FLAGGED, FLAGGED))

    @classmethod
    def of_flags(cls, outcomes: Outcomes) -> Self:
        everyone = Derived(np.ones_like, outcomes.flagged)
        return cls("flagged", everyone, outcomes.flagged, outcomes.clusters)

    def grouped_by(self, columns: Iterable[str]) -> Self:
        """Returns the population for groups by these columns.

        A group by product is about that very product, so what its reviews share is no noise.
        """
        if "product_id" not in columns:
            return self
        within_products = copy.copy(self)
        within_products._clusterings = [_ACCOUNTS]
        return within_products

    def tally(self, codes: Column, group_count: int) -> Floats:
        """Returns a tally for each group. `codes` has the group of each of the audit's targets."""
        by_clustering = np.zeros((len(self._cells), group_count * len(_SIDES) * BLOCKS))
        for members, groups in self._by_blocks(codes):
            first_cells = np.multiply(groups, len(_SIDES) * BLOCKS, dtype=np.intp)
            added = 1.0 if self._weights is None else self._weights[members]
            for sums, cells in zip(by_clustering, self._cells, strict=True):
                np.add.at(sums, first_cells + cells[members], added)
        shape = (group_count, len(_SIDES), BLOCKS)
        blocks = np.stack([sums.reshape(shape) for sums in by_clustering], axis=-2)
        weights = blocks[..., _ACCOUNTS, :].sum(axis=-1)
        without_blocks = self._tally_with(weights, codes)
        return np.concatenate([without_blocks, blocks.reshape(group_count, -1)], axis=1)

    def quick_tally(self, codes: Column, group_count: int) -> Floats:
        """As `tally`, but without the blocks. That will do for `estimate`, and for nothing else."""
        return self._tally_with(self._sums_by_side(codes, group_count, self._weights), codes)

    def _tally_with(self, weights: Floats, codes: Column) -> Floats:
        """Returns all of `_Sums` but the blocks, given the `weights` as (groups, sides)."""
        group_count, counts, squares = len(weights), weights, weights
        if self._weights is not None:
            counts = self._sums_by_side(codes, group_count, None)
            squares = self._sums_by_side(codes, group_count, Derived(np.square, self._weights))
        coverage = np.zeros((group_count, *_COVERAGE_SHAPE))
        if self._labelling:
            coverage = self._labelling.coverage(codes, group_count)
        return np.concatenate([counts, weights, squares, coverage.reshape(group_count, -1)], axis=1)

    def _sums_by_side(self, codes: Column, group_count: int, values: Column | None) -> Floats:
        """Adds up the members' values, or else counts them. Returns (groups, sides)."""
        sums = np.zeros(group_count * len(_SIDES))
        for members, groups in self._by_blocks(codes):
            cells = np.multiply(groups, len(_SIDES), dtype=np.intp) + self._events[members]
            sums += np.bincount(cells, None if values is None else values[members], len(sums))
        return sums.reshape(group_count, len(_SIDES))

    def estimate(self, tallies: Floats) -> Estimate:
        sums = self._sums(tallies)
        factors, present = self._factors(sums), (sums.counts > 0) & (sums.weights > 0)
        weights = np.where(present, sums.weights * factors, 0)
        size = weights.sum(axis=-1)
        is_told = np.full(size.shape, self._can_be_told)
        usual_weights = np.ones_like(weights)
        if self._labelling:
            usual_weights = self._labelling.usual_weights(sums.coverage)[..., self._verdicts]
            coverage = sums.coverage[..., sorted(set(self._verdicts)), :]
            unseen = coverage[..., TARGETS].sum(axis=-1, where=coverage[..., LABELS] == 0)
            is_told &= unseen <= _MOST_UNSEEN_SHARE * size
        with np.errstate(divide="ignore", invalid="ignore"):
            rate = np.where(is_told, weights[..., _WITH] / size, np.nan)
            # The bounds hold anyway, but for the rounding in a difference of tallies.
            mean_weights = sums.weights / sums.counts
            own_weights = (sums.squared_weights / sums.weights).clip(mean_weights, sums.weights)
        trial_weights = np.where(present, factors * own_weights, usual_weights)
        return Estimate(rate, size, sums.counts, weights / trial_weights, trial_weights)

    def has_enough_accounts(self, tallies: Floats) -> Flags:
        by_block = self._sums(tallies).blocks[..., _ACCOUNTS, :].sum(axis=-2)
        is_filled = by_block > _ROUNDING * by_block.sum(axis=-1, keepdims=True)
        return np.count_nonzero(is_filled, axis=-1) >= MIN_REVIEWERS

    def is_comparable(self, tallies: Floats) -> Flags:
        """Says of each tally whether its rate is certain enough to compare with another."""
        estimate = self.estimate(tallies)
        is_told = ~np.isnan(estimate.rate)
        return is_told & estimate.has_enough_labels & self.has_enough_accounts(tallies)

    def design_effect(self, tallies: Floats, others: Floats | None = None) -> Floats:
        """Returns that of each tally's rate, or of its difference from the rate in `others`."""
        spread = self._spread(tallies)
        if others is not None:
            spread = spread.less(self._spread(others))
        return spread.design_effect(self._likeness, self._clusterings)

    def share(self, tally: Floats) -> pb.Share:
        """Returns one tally's counts and, if it can be told, its rate with a 95% interval."""
        estimate = self.estimate(tally)
        share = pb.Share(count=int(estimate.counts[_WITH]), total=int(estimate.counts.sum()))
        if not np.isnan(estimate.rate):
            share.rate = float(estimate.rate)
            trials = estimate.trials.sum()
            independent_trials = float(trials / self.design_effect(tally))
            ends = wilson_interval(estimate.trials[_WITH] / trials, independent_trials)
            low, high = (round(estimate.among_targets(end), _DECIMALS) for end in ends)
            share.interval.low, share.interval.high = low, high
        return share

    def _sums(self, tallies: Floats) -> _Sums:
        sides, groups = len(_SIDES), tallies.shape[:-1]
        first_block = 3 * sides + math.prod(_COVERAGE_SHAPE)
        block_count = BLOCKS if tallies.shape[-1] > first_block else 0
        return _Sums(
            counts=tallies[..., :sides],
            weights=tallies[..., sides : 2 * sides],
            squared_weights=tallies[..., 2 * sides : 3 * sides],
            coverage=tallies[..., 3 * sides : first_block].reshape(*groups, *_COVERAGE_SHAPE),
            blocks=tallies[..., first_block:].reshape(
                *groups, sides, len(self._cells), block_count
            ),
        )

    def _factors(self, sums: _Sums) -> Floats:
        if self._labelling is None:
            return np.ones_like(sums.weights)
        return self._labelling.factors(sums.coverage)[..., self._verdicts]

    def _spread(self, tallies: Floats) -> Spread:
        sums = self._sums(tallies)
        factors = self._factors(sums)
        blocks, squares = sums.blocks * factors[..., None, None], sums.squared_weights * factors**2
        estimate = self.estimate(tallies)
        return Spread.of_rate(estimate.rate, estimate.plain_trials, blocks, squares)

    @cached_property
    def _likeness(self) -> Likeness:
        weights = self._labelling.weights() if self._labelling else None
        weights = None if weights is None else self._of_members(weights)
        return likeness_of(self._events, weights, self._clusters, self._rows)

    def _of_members(self, column: Column) -> NDArray[Any]:
        of_members = scratch.zeros(len(self._rows), column[:0].dtype)
        for members, values in self._by_blocks(column):
            of_members[members] = values
        return of_members

    def _by_blocks(self, column: Column) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Yields the members in each block of targets, and their entries of a column."""
        first = 0
        for targets in scratch.blocks(len(column)):
            members = slice(first, int(self._rows.searchsorted(np.uint32(targets.stop))))
            # A derived column is worked out faster for a whole block than for some rows of it.
            values = column[targets]
            if members.stop - first < len(values):
                values = values.take(np.subtract(self._rows[members], targets.start, dtype=np.intp))
            yield members, values
            first = members.stop


def _cells_of(events: Flags, blocks: NDArray[np.int16]) -> NDArray[np.int16]:
    """Returns each member's place in an array of (sides, BLOCKS)."""
    return events * np.int16(BLOCKS) + blocks
