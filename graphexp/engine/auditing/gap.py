"""The gap between the miss rates by degree, which the findings and the release gate both use."""

import numpy as np

from graphexp.common.formatting import capitalise, join_with_and
from graphexp.common.nouns import Nouns
from graphexp.common.shares import degree_groups
from graphexp.engine.auditing.populations import MIN_REVIEWERS, MIN_REVIEWS, Population
from graphexp.engine.model.arrays import Floats
from graphexp.v1 import audit_pb2 as pb


def add_miss_rate_gap(report: pb.AuditReport, misses: Population, tallies: Floats) -> None:
    """Sets the gap, or says why there is none. `tallies` are those of the groups by degree."""
    rates = misses.estimate(tallies).rate[misses.is_comparable(tallies)]
    gaps = [float(np.ptp(rates))] if len(rates) > 1 else []
    if report.HasField("blind_spot"):  # It can pool groups that are each too small.
        gaps.append(report.blind_spot.inside.rate - report.blind_spot.outside.rate)
    if gaps:
        report.miss_rate_gap = max(gaps)
    else:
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
            obstacle = "the labels cover only one of the two verdicts"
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
