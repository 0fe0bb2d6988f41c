"""Turns the populations' tallies into a report's groups, with their counts and rates."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from graphexp.common.shares import put_share
from graphexp.engine.audit.blockwise import Derived, count_of, sums_by_group
from graphexp.engine.audit.grouping.dimensions import Dimension
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.graph.arrays import Flags
from graphexp.v1 import audit_pb2 as pb


def groups_by(
    dimension: Dimension,
    populations: Iterable[Population],
    labelled: Flags,
    *,
    with_intervals: bool = True,
) -> list[pb.Group]:
    """Returns each group with each population's rate. `labelled` is that of each target."""
    codes, group_count = dimension.codes, len(dimension.names)
    if not group_count:  # An audit of no targets has no values to group by.
        return []
    cells = Derived(lambda code, label: 2 * code.astype(np.intp) + label, codes, labelled)
    counts = sums_by_group(cells, 2 * group_count).reshape(group_count, 2).astype(np.int64)
    groups = [
        pb.Group(targets=without + with_label, unlabelled=without, **naming(dimension, code))
        for code, (without, with_label) in enumerate(counts)
    ]
    for population in populations:
        population = population.grouped_by([dimension.column])
        tally = population.tally if with_intervals else population.quick_tally
        shares = population.shares(tally(codes, group_count), with_intervals=with_intervals)
        for group, share in zip(groups, shares, strict=True):
            put_share(group, population.name, share)
    return groups


def overall_group(populations: Iterable[Population], labelled: Flags) -> pb.Group:
    targets = len(labelled)
    group = pb.Group(name="all", targets=targets, unlabelled=targets - count_of(labelled))
    for population in populations:
        put_share(group, population.name, population.share(population.whole))
    return group


def naming(dimension: Dimension, code: int) -> dict[str, Any]:
    """Returns the fields of a `Group` that say which of the dimension's groups it is."""
    least, greatest = dimension.degree_ranges[code] if dimension.degree_ranges else (0, 0)
    return {"name": dimension.names[code], "min_degree": least, "max_degree": greatest}
