"""Turns the populations' tallies into a report's groups, with their counts and rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from graphexp.common.shares import put_share
from graphexp.engine.audit.blockwise import Derived, count_of, sums_by_group
from graphexp.engine.audit.grouping.dimensions import DegreeRange, Dimension
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.v1 import audit_pb2 as pb


class GroupMaker:
    """Makes `Group`s with the rate of each of some populations."""

    def __init__(
        self,
        populations: Sequence[Population],
        labelled: Flags,
        *,
        counts_only: Sequence[str] = (),
        with_intervals: bool = True,
    ) -> None:
        """`labelled` says of each target whether it has a label.

        `counts_only` names the populations whose rates would mislead, and are left unset.
        """
        self._populations = populations
        self._labelled = labelled
        self._counts_only = counts_only
        self._with_intervals = with_intervals

    def overall(self) -> pb.Group:
        targets = len(self._labelled)
        group = pb.Group(name="all", targets=targets, unlabelled=targets - count_of(self._labelled))
        for population in self._populations:
            self._put([group], population, population.whole[None])
        return group

    def by(self, dimension: Dimension) -> list[pb.Group]:
        codes, group_count = dimension.codes, len(dimension.names)
        if not group_count:  # An audit of no targets has no values to group by.
            return []
        cells = Derived(lambda code, label: 2 * code.astype(np.intp) + label, codes, self._labelled)
        counts = sums_by_group(cells, 2 * group_count).reshape(group_count, 2).astype(np.int64)
        sizes, unlabelled = counts.sum(axis=1), counts[:, 0]
        groups = [
            pb.Group(targets=sizes[code], unlabelled=unlabelled[code], **naming(dimension, code))
            for code in range(group_count)
        ]
        for population in self._populations:
            population = population.grouped_by([dimension.column])
            self._put(groups, population, population.tally(codes, group_count))
        return groups

    def _put(self, groups: list[pb.Group], population: Population, tallies: Floats) -> None:
        shares = population.shares(tallies, with_intervals=self._with_intervals)
        for group, share in zip(groups, shares, strict=True):
            if population.name in self._counts_only:
                share = pb.Share(count=share.count, total=share.total)
            put_share(group, population.name, share)


def naming(dimension: Dimension, code: int) -> dict[str, Any]:
    """Returns the fields of a `Group` that say which of the dimension's groups it is."""
    degrees = dimension.degree_ranges[code] if dimension.degree_ranges else DegreeRange(0, 0)
    return {
        "name": dimension.names[code],
        "min_degree": degrees.least,
        "max_degree": degrees.greatest,
    }
