"""Compares the miss rates by degree: the blind spot, and the gap that the gate checks."""

import copy
from typing import NamedTuple

import numpy as np

from graphexp.common.formatting import capitalise, join_with_and
from graphexp.common.nouns import Nouns
from graphexp.common.shares import degree_groups
from graphexp.engine.audit.grouping.dimensions import Dimension
from graphexp.engine.audit.rates.populations import MIN_REVIEWERS, Population
from graphexp.engine.audit.slices.contrasts import p_values
from graphexp.engine.audit.slices.search import Candidate, Condition, Discovery, discovery_of
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS
from graphexp.engine.graph.arrays import Floats
from graphexp.v1 import audit_pb2 as pb

_BLIND_SPOT_MAX_P = 0.01
# With enough reviews any gap is significant, so a blind spot must also be large enough to matter.
BLIND_SPOT_MIN_GAP = 0.05


class Gap(NamedTuple):
    size: float
    higher: list[int]
    """The groups whose spam is missed more often."""
    lower: list[int]


class MissesByDegree:
    """The misses of each group by one kind of degree, with their `blind_spot` and their `gap`."""

    def __init__(
        self,
        misses: Population,
        degrees: Dimension,
        tallies: Floats | None = None,
        *,
        either_end: bool = False,
    ) -> None:
        """With `either_end`, the blind spot may also be all that lies below some degree.

        With the groups' `tallies` among some of the targets, it is about those alone.
        """
        if tallies is None:
            tallies = misses.tally(degrees.codes, len(degrees.names))
        else:
            misses = copy.copy(misses)
            misses.whole = tallies.sum(axis=0)
        self._misses, self._degrees, self._tallies = misses, degrees, tallies
        self.blind_spot = self._find_blind_spot(either_end=either_end)
        self.gap = self._find_gap()

    def _find_blind_spot(self, *, either_end: bool) -> Discovery | None:
        """Finds the degree from which on spam is most clearly missed more often, if any."""
        group_count = len(self._tallies)
        sides = [range(cut, group_count) for cut in range(1, group_count)]
        if either_end:
            sides += [range(cut) for cut in range(1, group_count)]
        tallies = np.array([self._tallies[side].sum(axis=0) for side in sides])
        p = np.nan_to_num(p_values(self._misses, tallies, self._misses.whole), nan=1)
        adjusted = p * len(sides)  # This is Bonferroni's correction.
        for index in np.argsort(adjusted, kind="stable"):
            if adjusted[index] > _BLIND_SPOT_MAX_P:
                break
            conditions = [Condition(self._degrees, sides[index])]
            candidate = Candidate(p[index], self._misses, conditions, tallies[index])
            found = discovery_of(candidate, adjusted[index])
            if found.message.inside.rate - found.message.outside.rate >= BLIND_SPOT_MIN_GAP:
                return found
        return None

    def _find_gap(self) -> Gap | None:
        """Returns the highest miss rate less the lowest, among the groups that can be compared.

        The blind spot can pool groups that are each too small, so its gap counts if that is wider.
        """
        estimate, gaps = self._misses.estimate(self._tallies), []
        is_comparable = self._misses.is_comparable(self._tallies, estimate)
        rates = np.where(is_comparable, estimate.rate, np.nan)
        if is_comparable.sum() > 1:
            higher, lower = int(np.nanargmax(rates)), int(np.nanargmin(rates))
            gaps.append(Gap(float(rates[higher] - rates[lower]), [higher], [lower]))
        if self.blind_spot:
            (inside,), found = self.blind_spot.candidate.conditions, self.blind_spot.message
            others = [code for code in range(len(rates)) if code not in inside.codes]
            gaps.append(Gap(found.inside.rate - found.outside.rate, list(inside.codes), others))
        return max(gaps, default=None)

    def add_to(self, report: pb.AuditReport) -> None:
        """Sets the blind spot and the gap, or says why there is no gap."""
        if self.blind_spot:
            report.blind_spot.CopyFrom(self.blind_spot.message)
        if self.gap:
            report.miss_rate_gap = self.gap.size
        else:
            report.no_gap_reason = _why_no_gap(report, self._misses, self._tallies)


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
