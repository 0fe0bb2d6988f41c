"""Ranks the slices by the errors that each adds, and folds away those that add none.

On review networks most slices that stand out do so for one reason, such as the account's history.
So the slice with the most errors becomes a *leader*, and the others are measured again among
targets that are alike in it. The best of what remains is the next leader, and so on. A slice keeps
the least of its figures, so the order by errors is also the order of the leaders.
"""

from collections.abc import Callable, Sequence

import numpy as np

from graphexp.common.slices import may_be_other_side
from graphexp.engine.audit.blockwise import Column, stored
from graphexp.engine.audit.grouping.dimensions import paired
from graphexp.engine.audit.slices.contrasts import excess_errors, p_values
from graphexp.engine.audit.slices.search import Discovery
from graphexp.engine.graph.arrays import Floats

_MOST_LEADERS = 4
# Given the leaders, a slice that keeps less than the first share of its excess errors has vanished.
# Up to the second share, it has unless it is still this clear.
_VANISHED_SHARE, _INTACT_SHARE, _MAX_P = 0.25, 0.6, 0.01


def fold_slices(slices: Sequence[Discovery], blind_spot: Discovery | None) -> None:
    """Sets `folded_into` in the slices that vanish, and corrects the others' `excess_errors`."""
    remaining = list(slices)
    at_first = {id(found): found.message.excess_errors for found in slices}
    waiting = _BlindSpot(blind_spot, slices) if blind_spot else None
    strata = None
    for leaders in range(1, _MOST_LEADERS + 1):
        if not remaining:
            return
        leader = max(remaining, key=_strength)
        if waiting and waiting.takes_the_lead_from(leader):
            leader, waiting = waiting.found, None
        elif waiting and waiting.folds_into(leader):
            waiting = None
        members = leader.members()
        strata = stored(members if strata is None else paired(strata, members, 2))
        others = [found for found in _unfolded(remaining) if found is not leader]
        for found in others:
            message = found.message
            added, vanishes = _errors_added(found, at_first[id(found)], strata, 2**leaders)
            # Only false flags that follow the blind spot's divide by itself count as its own.
            is_apart = leader is blind_spot and may_be_other_side(leader.message, message)
            if vanishes and not is_apart:
                message.folded_into.extend(leader.message.conditions)
            else:
                message.excess_errors = min(message.excess_errors, max(round(added, 1), 0))
        remaining = _unfolded(others)


class _BlindSpot:
    """The blind spot, until it leads or is folded. Its misses are never measured again."""

    def __init__(self, found: Discovery, slices: Sequence[Discovery]) -> None:
        self.found = found
        divide = stored(found.members())
        self._following = []
        for other in slices:
            if may_be_other_side(found.message, other.message):
                _, vanishes = _errors_added(other, other.message.excess_errors, divide, 2)
                if vanishes:
                    self._following.append(other)

    def takes_the_lead_from(self, rival: Discovery) -> bool:
        """False flags that follow its divide are the same finding, so it then counts them."""
        message, following = self.found.message, _unfolded(self._following)
        false_flags = max((other.message.excess_errors for other in following), default=0)
        if message.excess_errors + false_flags < rival.message.excess_errors:
            return False
        message.excess_errors += false_flags
        for other in following:
            other.message.folded_into.extend(message.conditions)
        return True

    def folds_into(self, leader: Discovery) -> bool:
        """Folds it if this one leader explains it. The degree cannot explain a gap by degree."""
        message, population = self.found.message, self.found.candidate.population
        if message.conditions[0].column in [each.column for each in leader.message.conditions]:
            return False
        tallies, both = _by_stratum(self.found, leader.members(), 2, population.quick_tally)
        inside, outside = population.estimate(tallies), population.estimate(both - tallies)
        # Where there is nothing to compare with, nothing is explained.
        can_compare = outside.has_enough_labels & ~np.isnan(inside.rate - outside.rate)
        gap = message.inside.rate - message.outside.rate
        added = float(inside.size @ np.where(can_compare, inside.rate - outside.rate, gap))
        if added >= _VANISHED_SHARE * message.excess_errors:
            return False
        message.excess_errors = max(round(added, 1), 0)
        message.folded_into.extend(leader.message.conditions)
        return True


def _unfolded(slices: Sequence[Discovery]) -> list[Discovery]:
    return [found for found in slices if not found.message.folded_into]


def _strength(found: Discovery) -> tuple[float, int]:
    """Of two slices with the same errors, the one with fewer conditions says it better."""
    return found.message.excess_errors, -len(found.message.conditions)


def _errors_added(
    found: Discovery, at_first: float, strata: Column, stratum_count: int
) -> tuple[float, bool]:
    """Compares a slice with the rest within each stratum. Also returns whether it vanishes."""
    population = found.candidate.population
    tallies = _by_stratum(found, strata, stratum_count, population.quick_tally)
    added = float(excess_errors(population, *tallies).sum())
    if added >= _INTACT_SHARE * at_first:
        return added, False
    if added < _VANISHED_SHARE * at_first:
        return added, True
    tallies = _by_stratum(found, strata, stratum_count, population.tally)
    is_clear = p_values(population, *tallies) <= _MAX_P
    return added, not is_clear.any()


def _by_stratum(
    found: Discovery, strata: Column, stratum_count: int, tally: Callable[[Column, int], Floats]
) -> tuple[Floats, Floats]:
    """Returns the tallies of the slice's part of each stratum, and those of the whole strata."""
    codes = paired(strata, found.members(), 2)
    tallies = tally(codes, 2 * stratum_count).reshape(stratum_count, 2, -1)
    return tallies[:, 1], tallies.sum(axis=1)
