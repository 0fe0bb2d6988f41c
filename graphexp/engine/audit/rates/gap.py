"""The gap between the miss rates by degree, for the findings, the gate, the gauges and tuning."""

from typing import NamedTuple

import numpy as np

from graphexp.common.formatting import capitalise, join_with_and
from graphexp.common.nouns import Nouns
from graphexp.common.shares import degree_groups
from graphexp.engine.audit.grouping.dimensions import Dimension
from graphexp.engine.audit.rates.populations import MIN_REVIEWERS, Population
from graphexp.engine.audit.rates.slices import Discovery
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS
from graphexp.engine.graph.arrays import Floats
from graphexp.v1 import audit_pb2 as pb


class Gap(NamedTuple):
    size: float
    higher: list[int]
    """The groups whose spam is missed more often."""
    lower: list[int]


def miss_rate_gap(
    misses: Population, degrees: Dimension, blind_spot: Discovery | None
) -> Gap | None:
    """Returns the highest miss rate less the lowest, among the groups that can be compared.

    The blind spot can pool groups that are each too small, so its gap counts if that is wider.
    """
    tallies = misses.tally(degrees.codes, len(degrees.names))
    rates, gaps = np.where(misses.is_comparable(tallies), misses.estimate(tallies).rate, np.nan), []
    if np.count_nonzero(~np.isnan(rates)) > 1:
        higher, lower = int(np.nanargmax(rates)), int(np.nanargmin(rates))
        gaps.append(Gap(float(rates[higher] - rates[lower]), [higher], [lower]))
    if blind_spot:
        (inside,), found = blind_spot.candidate.conditions, blind_spot.message
        others = [code for code in range(len(rates)) if code not in inside.codes]
        gaps.append(Gap(found.inside.rate - found.outside.rate, list(inside.codes), others))
    return max(gaps, default=None)


def add_miss_rate_gap(
    report: pb.AuditReport, misses: Population, degrees: Dimension, blind_spot: Discovery | None
) -> None:
    """Sets the gap, or says why there is none."""
    if gap := miss_rate_gap(misses, degrees, blind_spot):
        report.miss_rate_gap = gap.size
    else:
        tallies = misses.tally(degrees.codes, len(degrees.names))
        report.no_gap_reason = _why_no_gap(report, misses, tallies)


def _why_no_gap(report: pb.AuditReport, misses: Population, tallies: Floats) -> str:
    nouns, groups = Nouns.of_report(report), degree_groups(report)
    present = [group for group in groups if group.targets]
    if len(present) == 1:
        (only,) = present
        if not nouns.are_reviews:
            return f"Every node has degree {only.name}, so there is no degree to compare."
        reviews = "one review" if only.name == "1" else f"{only.name} reviews"
        return f"Every reviewer has {reviews}, so there is no degree to compare."
    has_enough_labels = misses.estimate(tallies).has_enough_labels
    has_enough_accounts = misses.has_enough_accounts(tallies)
    degrees_by_obstacle: dict[str, list[str]] = {}
    for code, group in enumerate(groups):
        if not group.targets:
            continue
        if group.spam and not group.HasField("rate"):
            obstacle = "the sample has too few labels"
        elif group.spam < MIN_REVIEWS:
            obstacle = f"too few {nouns.positive_target}s have a label"
        elif not has_enough_labels[code]:
            obstacle = "the rate rests on a few labels with large weights"
        elif not has_enough_accounts[code]:
            obstacle = f"the {nouns.positive} comes from fewer than {MIN_REVIEWERS} accounts"
        else:
            continue
        degrees_by_obstacle.setdefault(obstacle, []).append(group.name)
    obstacles = "; ".join(
        f"at degree {join_with_and(names)}, {obstacle}"
        for obstacle, names in degrees_by_obstacle.items()
    )
    accounts = f" from {MIN_REVIEWERS} accounts" if nouns.are_reviews else ""
    return (
        f"Miss rates cannot be compared by {nouns.degree}. {capitalise(obstacles)}. Two groups "
        f"each need {MIN_REVIEWS} labelled {nouns.positive_target}s{accounts}, so add labels or "
        f"audit more {nouns.target}s."
    )
