"""Turns the populations' tallies into a report's groups, with their counts and rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from graphexp.common.shares import put_share
from graphexp.engine.auditing.dimensions import DegreeRange, Dimension
from graphexp.engine.auditing.populations import Population
from graphexp.engine.model.arrays import Flags
from graphexp.v1 import audit_pb2 as pb


class GroupMaker:
    """Makes `Group`s with the rate of each of some populations."""

    def __init__(
        self, populations: Sequence[Population], labelled: Flags, *, counts_only: Sequence[str] = ()
    ) -> None:
        """`labelled` says of each target whether it has a label.

        `counts_only` names the populations whose rates would mislead, and are left unset.
        """
        self._populations = populations
        self._unlabelled_rows = np.flatnonzero(~labelled)
        self._target_count = len(labelled)
        self._counts_only = counts_only

    def overall(self) -> pb.Group:
        unlabelled = len(self._unlabelled_rows)
        group = pb.Group(name="all", targets=self._target_count, unlabelled=unlabelled)
        for population in self._populations:
            self._put(group, population.name, population.share(population.whole))
        return group

    def by(self, dimension: Dimension) -> list[pb.Group]:
        codes, group_count = dimension.codes, len(dimension.names)
        if not group_count:  # An audit of no targets has no values to group by.
            return []
        sizes = np.bincount(codes, minlength=group_count)
        unlabelled = np.bincount(codes[self._unlabelled_rows], minlength=group_count)
        groups = [
            pb.Group(targets=sizes[code], unlabelled=unlabelled[code], **naming(dimension, code))
            for code in range(group_count)
        ]
        for population in self._populations:
            population = population.grouped_by([dimension.column])
            for group, tally in zip(groups, population.tally(codes, group_count), strict=True):
                self._put(group, population.name, population.share(tally))
        return groups

    def _put(self, group: pb.Group, rate_name: str, share: pb.Share) -> None:
        if rate_name in self._counts_only:
            share = pb.Share(count=share.count, total=share.total)
        put_share(group, rate_name, share)


def naming(dimension: Dimension, code: int) -> dict[str, Any]:
    """Returns the fields of a `Group` that say which of the dimension's groups it is."""
    degrees = dimension.degree_ranges[code] if dimension.degree_ranges else DegreeRange(0, 0)
    return {
        "name": dimension.names[code],
        "min_degree": degrees.least,
        "max_degree": degrees.greatest,
    }
