"""Estimates how often an event, such as a miss, befalls any part of a population of targets.

Everything is worked out from *tallies*. A tally is an array whose last axis holds the sums over
some targets, so tallies can be added, subtracted and indexed like the sets that they stand for.
"""

import copy
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, Derived, selected
from graphexp.engine.audit.grouping.dimensions import one_group
from graphexp.engine.audit.labels.labelling import Labelling, sums_by_key
from graphexp.engine.audit.statistics import estimator
from graphexp.engine.audit.statistics.estimator import (
    FLAG_RATE,
    FLAGGED,
    FOR_ITSELF,
    KEYS,
    OUTSIDE,
    PRECISION,
    ROUNDING,
    UNFLAGGED,
    VERDICT_RATES,
    Cells,
    Estimate,
    Rate,
    keys_of,
)
from graphexp.engine.audit.statistics.pairing import Figure
from graphexp.engine.audit.statistics.uncertainty import (
    BLOCKS,
    Clusters,
    Likeness,
    Spread,
    likeness_of,
)
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.v1 import audit_pb2 as pb

MIN_REVIEWERS = 10
"""To be compared, a rate's reviews must also come from at least this many reviewers."""

_SIDES = 2
_ACCOUNTS = 0
# A tally holds the `sums_by_key`; then (sides, sides), the products of what each target adds to
# the two sides' totals; and then (sides, clusterings, BLOCKS), the sums of what it adds.
_BY_KEY, _PRODUCTS = 3 * KEYS, _SIDES * _SIDES


class Population:
    """The targets that one kind of event can befall, such as the spam, which can be missed."""

    def __init__(self, rate: Rate, labelling: Labelling, clusters: Clusters) -> None:
        self.name, self._rate, self._clusters = rate.name, rate, clusters
        self.has_only_counts = False
        """Set it where the rate would mislead."""
        self._clusterings = list(range(len(clusters.nodes)))
        self._labelling = labelling = labelling.of_flags if rate is PRECISION else labelling
        self._is_plain, keys = labelling.is_plain, labelling.keys
        if rate is FLAG_RATE:
            as_genuine = partial(keys_of, roles=FOR_ITSELF, labels=GENUINE)
            self._is_plain, keys = True, scratch.by_blocks(as_genuine, labelling.flagged)
        self._side_keys = keys_of(np.array(rate.verdicts), FOR_ITSELF, np.array(rate.classes))
        is_member = np.isin(np.arange(KEYS), self._side_keys)
        if not self._is_plain:  # A sample's other class, and what it stands for, count too.
            is_member = np.isin(estimator.parts_of(np.arange(KEYS))[0], rate.verdicts)
        self._rows = scratch.indices_where(is_member.take, keys)
        self._keys = self._of_members(keys)
        base_weights = None if self._is_plain else labelling.base_weights
        self._weights = None if base_weights is None else self._of_members(base_weights)

    @cached_property
    def whole(self) -> Floats:
        """The tally of all the targets."""
        return self.tally(one_group(len(self._labelling.keys)), group_count=1)[0]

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
        tally_of = self._plain_tally if self._is_plain else self._weighted_tally
        parts = tally_of(codes, group_count)
        return np.concatenate([part.reshape(group_count, -1) for part in parts], axis=1)

    def quick_tally(self, codes: Column, group_count: int) -> Floats:
        """As `tally`, but without the blocks. That will do for rates without intervals."""
        sums = np.zeros((group_count, 3, KEYS))
        for members, groups in self._by_blocks(codes):
            weights = None if self._weights is None else self._weights[members]
            sums += sums_by_key(groups, group_count, self._keys[members], weights)
        return sums.reshape(group_count, _BY_KEY)

    def _plain_tally(self, codes: Column, group_count: int) -> list[Floats]:
        """Each member adds 1 to one side, so the blocks give all the other sums too."""
        by_clustering = np.zeros((len(self._blocks), group_count * _SIDES * BLOCKS))
        for members, groups in self._by_blocks(codes):
            sides = np.multiply(groups, _SIDES, dtype=np.intp)
            sides += self._keys[members] == self._side_keys[1]
            sides *= BLOCKS
            for sums, blocks in zip(by_clustering, self._blocks, strict=True):
                np.add.at(sums, sides + blocks[members], 1.0)
        blocks = np.stack([sums.reshape(-1, _SIDES, BLOCKS) for sums in by_clustering], axis=-2)
        counts, by_key = blocks[..., _ACCOUNTS, :].sum(axis=-1), np.zeros((group_count, 3, KEYS))
        by_key[..., self._side_keys] = counts[:, None]
        return [by_key, counts[..., None] * np.eye(_SIDES), blocks]

    def _weighted_tally(self, codes: Column, group_count: int) -> list[Floats]:
        by_key = self.quick_tally(codes, group_count)
        constants, slopes = estimator.contributions(self._rate, self._cells(by_key))
        products = np.zeros((group_count, _SIDES, _SIDES))
        blocks = np.zeros((_SIDES, len(self._blocks), group_count * BLOCKS))
        for members, codes_of_members in self._by_blocks(codes):
            groups = codes_of_members.astype(np.intp)
            places = groups * KEYS + self._keys[members]
            weights = 1.0 if self._weights is None else self._weights[members]
            added = [
                constants[..., side].take(places) + slopes[..., side].take(places) * weights
                for side in range(_SIDES)
            ]
            for first, second in np.ndindex(_SIDES, _SIDES):
                product = added[first] * added[second]
                products[:, first, second] += np.bincount(groups, product, group_count)
            for side, clustering in np.ndindex(blocks.shape[:2]):
                places = groups * BLOCKS + self._blocks[clustering][members]
                np.add.at(blocks[side, clustering], places, added[side])
        by_group = blocks.reshape(_SIDES, len(self._blocks), group_count, BLOCKS)
        return [by_key, products, np.moveaxis(by_group, 2, 0)]

    def estimate(self, tallies: Floats) -> Estimate:
        return estimator.estimate(self._rate, self._cells(tallies))

    def has_enough_accounts(self, tallies: Floats) -> Flags:
        by_block = self._block_sums(tallies)[..., _ACCOUNTS, :].sum(axis=-2)
        is_filled = by_block > ROUNDING * by_block.sum(axis=-1, keepdims=True)
        return np.count_nonzero(is_filled, axis=-1) >= MIN_REVIEWERS

    def is_comparable(self, tallies: Floats, estimate: Estimate) -> Flags:
        """Says of each tally whether its `estimate` is certain enough to compare with another."""
        is_told = ~np.isnan(estimate.rate)
        return is_told & estimate.has_enough_labels & self.has_enough_accounts(tallies)

    def spread(self, tallies: Floats, estimate: Estimate, chosen: Flags) -> Spread:
        """Describes the rates of the chosen tallies, given the `estimate` of them all."""
        tallies = tallies[chosen]
        products = tallies[:, _BY_KEY : _BY_KEY + _PRODUCTS].reshape(-1, _SIDES, _SIDES)
        return Spread.of_rate(estimate.plain_trials[chosen], self._block_sums(tallies), products)

    def design_effect(self, spread: Spread) -> Floats:
        """Returns that of each rate, or difference of rates, that `spread` describes."""
        return spread.design_effect(self._likeness, self._clusterings)

    def share(self, tally: Floats) -> pb.Share:
        (share,) = self.shares(tally[None])
        return share

    def shares(self, tallies: Floats, *, with_intervals: bool = True) -> list[pb.Share]:
        """Returns each tally's labels and, if it can be told, its rate with a 95% interval."""
        cells = self._cells(tallies)
        shares = [
            pb.Share(count=int(with_event), total=int(without_event + with_event))
            for without_event, with_event in self._rate.sides_of(cells.labels)
        ]
        if self.has_only_counts:
            return shares
        found = estimator.estimate(self._rate, cells)
        is_told = ~np.isnan(found.rate)
        told = np.flatnonzero(is_told)
        for row in told:
            shares[row].rate = found.rate[row]
        if with_intervals and len(told):
            effects = np.ones(len(tallies))
            effects[told] = self.design_effect(self.spread(tallies, found, is_told))
            lows, highs = estimator.interval(self._rate, cells, found, effects)
            for row in told:
                shares[row].interval.low, shares[row].interval.high = lows[row], highs[row]
        return shares

    def figure(self, among: Flags) -> Figure:
        """Returns the rate among some targets, with each target's influence. It may not be told."""
        rates, influences = self.influences(among, group_count=2)
        return Figure(float(rates[1]), influences * among)

    def influences(self, codes: Column, group_count: int) -> tuple[Floats, Floats]:
        """Returns each group's rate, told or not, and how far each target moves that of its own."""
        cells = self._cells(self.quick_tally(codes, group_count))
        constants, slopes = estimator.contributions(self._rate, cells)
        totals = self._rate.sides_of(cells.totals)
        sizes = np.where(totals.any(axis=-1), totals.sum(axis=-1), 1)
        rates, influences = totals[:, 1] / sizes, scratch.zeros(len(codes))
        for members, codes_of_members in self._by_blocks(codes):
            groups, keys = codes_of_members.astype(np.intp), self._keys[members]
            weights = 1.0 if self._weights is None else self._weights[members, None]
            added = constants[groups, keys] + slopes[groups, keys] * weights
            excess = added[:, 1] - rates[groups] * added.sum(axis=1)
            influences[self._rows[members]] = excess / sizes[groups]
        return rates, influences

    def _cells(self, tallies: Floats) -> Cells:
        return Cells.of_sums(tallies[..., :_BY_KEY].reshape(*tallies.shape[:-1], 3, KEYS))

    def _block_sums(self, tallies: Floats) -> Floats:
        sums = tallies[..., _BY_KEY + _PRODUCTS :]
        return sums.reshape(*tallies.shape[:-1], _SIDES, len(self._blocks), BLOCKS)

    @cached_property
    def _blocks(self) -> list[NDArray[Any]]:
        return [self._of_members(blocks) for blocks in self._clusters.blocks]

    @cached_property
    def _likeness(self) -> Likeness:
        verdicts, roles, labels = estimator.parts_of(np.arange(KEYS))
        without_event, with_event = (
            (verdicts == verdict) & (labels == label) & (roles >= FOR_ITSELF)
            for verdict, label in zip(self._rate.verdicts, self._rate.classes, strict=True)
        )
        is_weighted = not (self._is_plain or self._labelling.is_counted)
        if is_weighted and self._rate is estimator.FALSE_FLAG_RATE:
            # Most targets are genuine, and all their verdicts say more than a sample's few pairs.
            may_be_genuine = (labels != SPAM) & (roles != OUTSIDE)
            without_event, with_event = (
                may_be_genuine & (verdicts == each) for each in (UNFLAGGED, FLAGGED)
            )
            is_weighted = False
        rows, keys = self._rows, self._keys
        if not self._is_plain:
            counts = Derived((without_event | with_event).take, keys)
            rows, keys = selected(rows, counts), selected(keys, counts)
        weights = scratch.take(self._labelling.weights, rows) if is_weighted else None
        return likeness_of(scratch.by_blocks(with_event.take, keys), weights, self._clusters, rows)

    def _of_members(self, column: NDArray[Any]) -> NDArray[Any]:
        return scratch.by_blocks(column.take, self._rows)

    def _by_blocks(self, codes: Column) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Yields the members in each block of targets, and their groups."""
        first = 0
        for targets in scratch.blocks(len(codes)):
            members = slice(first, int(self._rows.searchsorted(np.uint32(targets.stop))))
            # A derived column is worked out faster for a whole block than for some rows of it.
            places = np.subtract(self._rows[members], targets.start, dtype=np.intp)
            yield members, codes[targets].take(places)
            first = members.stop


def verdict_populations(
    labelling: Labelling, clusters: Clusters, *, are_only_flags: bool = False
) -> dict[Rate, Population]:
    """Among flags alone nothing is missed and everything is flagged, so only precision is told."""
    populations = {rate: Population(rate, labelling, clusters) for rate in VERDICT_RATES}
    for rate, population in populations.items():
        population.has_only_counts = are_only_flags and rate is not PRECISION
    return populations
