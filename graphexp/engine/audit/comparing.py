"""Compares two detectors on the same reviews: for queued audits, and for the running audit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.common.shares import counted_share, direction_of
from graphexp.engine.audit.blockwise import Column, Derived, stored, sums_by_group
from graphexp.engine.audit.grouping.dimensions import Dimension, one_group
from graphexp.engine.audit.labels.disagreement_labels import reach_of_disagreements
from graphexp.engine.audit.labels.label_sources import Sources
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.rates.groups import overall_group
from graphexp.engine.audit.rates.populations import Population, verdict_populations
from graphexp.engine.audit.statistics.estimator import (
    FLAG_RATE,
    FLAGGED,
    MIN_REVIEWS,
    MISS_RATE,
    PRECISION,
    VERDICT_RATES,
    Rate,
)
from graphexp.engine.audit.statistics.uncertainty import Z_95, Clusters, Spread
from graphexp.engine.graph.arrays import Flags
from graphexp.v1 import audit_pb2 as pb

_NEITHER, _LOST, _GAINED, _BOTH = _CELLS = range(4)
_SIDES = (_GAINED, "gained_spam"), (_LOST, "lost_spam")


def compare_detectors(
    names: tuple[str, str],
    flagged: Flags,
    other_flagged: Flags,
    labels: NDArray[np.int16],
    sources: Sources,
    clusters: Clusters,
    dimensions: Sequence[Dimension],
) -> pb.DetectorComparison:
    """Set the audited detector's verdicts against the other's. Both have scored every target."""

    def labelling(verdicts: Column) -> Labelling:
        return Labelling(stored(verdicts), labels, sources)

    comparison = pb.DetectorComparison(detector=names[0], against=names[1])
    if not len(flagged):
        return comparison
    everything = Dimension("", one_group(len(flagged)), ["all"])
    cells = stored(Derived(lambda one, other: np.int8(2) * one + other, flagged, other_flagged))
    tables = [(each, _counted_groups(each, cells)) for each in (everything, *dimensions)]

    covered: dict[str, float] = {}

    def put_spam(field: str, of_flags: Labelling, unreached: float = 0) -> None:
        """No label stands for the `unreached` share of the flags, which may be of either class."""
        spam = Population(PRECISION, of_flags, clusters)
        covered[field] = of_flags.of_flags.overall.covered[FLAGGED]
        for dimension, groups in tables:
            for group, share in zip(groups, _shares(spam, dimension), strict=True):
                if share.HasField("interval"):
                    share.interval.low *= 1 - unreached
                    share.interval.high += (1 - share.interval.high) * unreached
                getattr(group, field).CopyFrom(share)

    for cell, field in _SIDES:
        put_spam(field, labelling(Derived(np.int8(cell).__eq__, cells)))
    audited, other = labelling(flagged), labelling(other_flagged)
    for rate in VERDICT_RATES:
        pair = Population(rate, audited, clusters), Population(rate, other, clusters)
        for dimension, groups in tables:
            _add_rate(groups, rate, pair, dimension, clusters)
    has_rescued_rate = _has_labels_where_they_differ(tables[0][1][0])

    # Labels drawn from the disagreements tell no other rate, so they come in only now.
    for cell, field in _SIDES:
        flags = Derived(np.int8(cell).__eq__, cells)
        if reach := reach_of_disagreements(flags, labels, sources):
            put_spam(field, Labelling(stored(flags), labels, reach.sources), reach.unreached)
    overall, *others = [group for _, groups in tables for group in groups if group.targets]
    comparison.overall.CopyFrom(overall)
    comparison.groups.extend(others)
    disagreements = overall.gained + overall.lost
    comparison.covered_disagreements.CopyFrom(counted_share(sum(covered.values()), disagreements))

    either = labelling(Derived(np.logical_or, flagged, other_flagged))
    populations = verdict_populations(either, clusters).values()
    comparison.either.CopyFrom(overall_group(populations, either.labelled))
    # Among the reviews that the audited one passes, the other's catches count as this rate's event.
    passed = audited.of_unflagged(stored(Derived(np.logical_not, other_flagged)))
    rescued = Population(MISS_RATE, passed, clusters)
    rescued.has_only_counts = not has_rescued_rate
    comparison.rescued.CopyFrom(rescued.share(rescued.whole))
    return comparison


def _counted_groups(dimension: Dimension, cells: NDArray[np.int8]) -> list[pb.PairedGroup]:
    def place(codes: NDArray[Any], cell: NDArray[np.int8]) -> NDArray[np.intp]:
        return codes.astype(np.intp) * len(_CELLS) + cell

    size = len(dimension.names) * len(_CELLS)
    counts = sums_by_group(Derived(place, dimension.codes, cells), size).astype(int)
    return [
        pb.PairedGroup(
            column=dimension.column,
            name=name,
            targets=of_group.sum(),
            flagged_by_both=of_group[_BOTH],
            gained=of_group[_GAINED],
            lost=of_group[_LOST],
        )
        for name, of_group in zip(dimension.names, counts.reshape(-1, len(_CELLS)), strict=True)
    ]


def _shares(population: Population, dimension: Dimension) -> list[pb.Share]:
    population = population.grouped_by([dimension.column])
    return population.shares(population.tally(dimension.codes, len(dimension.names)))


def _add_rate(
    groups: list[pb.PairedGroup],
    rate: Rate,
    pair: tuple[Population, Population],
    dimension: Dimension,
    clusters: Clusters,
) -> None:
    codes, count = dimension.codes, len(dimension.names)
    audited, other = (_shares(population, dimension) for population in pair)
    influences = Derived(np.subtract, *(each.influences(codes, count)[1] for each in pair))
    spread = Spread.of_groups(influences, clusters, codes, count)
    radii = Z_95 * np.sqrt(spread.variance * spread.design_effect())
    for group, first, second, radius in zip(groups, audited, other, radii.tolist(), strict=True):
        paired = group.rates.add(name=rate.name, audited=first, other=second)
        is_told = first.HasField("rate") and second.HasField("rate")
        if not is_told or not (rate is FLAG_RATE or _has_labels_where_they_differ(group)):
            continue
        paired.difference = difference = first.rate - second.rate
        least_count, paired.direction = min(first.total, second.total), "unclear"
        if least_count >= MIN_REVIEWS:  # A normal interval takes so many.
            # A change of one review is added, as a correction for continuity.
            reach = radius + bool(group.gained or group.lost) / least_count
            paired.interval.low, paired.interval.high = difference - reach, difference + reach
            if abs(difference) > reach:
                paired.direction = direction_of(rate.name, difference)
        if not (group.gained or group.lost):
            paired.direction = "same"


def _has_labels_where_they_differ(group: pb.PairedGroup) -> bool:
    """Otherwise each detector's estimate takes those reviews to be like its other ones."""
    sides = (group.gained, group.gained_spam), (group.lost, group.lost_spam)
    return all(spam.HasField("rate") for count, spam in sides if count)
