"""Ranks the slices by the errors that each adds, and folds away those that add none.

On review networks most slices that stand out do so for one reason, such as the account's history.
So the slice with the most errors becomes a *leader*, and the others are measured again among
targets that are alike in it. The best of what remains is the next leader, and so on.
"""

from collections.abc import Callable, Sequence

from graphexp.engine.auditing.blockwise import Column, stored
from graphexp.engine.auditing.contrasts import excess_errors, p_values
from graphexp.engine.auditing.dimensions import paired
from graphexp.engine.auditing.slices import Discovery
from graphexp.engine.model.arrays import Floats
from graphexp.v1 import audit_pb2 as pb

_MOST_LEADERS = 4
# Given the leaders, a slice that keeps less than the first share of its excess errors has vanished.
# Up to the second share, it has unless it is still this clear.
_VANISHED_SHARE, _INTACT_SHARE, _MAX_P = 0.25, 0.6, 0.01


def fold_restatements(slices: Sequence[Discovery], blind_spot: Discovery | None) -> None:
    """Sets `folded_into` in the slices that vanish, and corrects the others' `excess_errors`."""
    remaining = [blind_spot, *slices] if blind_spot else list(slices)
    at_first = {id(found): found.message.excess_errors for found in remaining}
    if blind_spot:
        _credit_other_side(blind_spot, slices)
    strata = None
    for leaders in range(1, _MOST_LEADERS + 1):
        if len(remaining) < 2:
            return
        leader = max(remaining, key=_strength)
        members = leader.members()
        strata = stored(members if strata is None else paired(strata, members, 2))
        others = [found for found in remaining if found is not leader]
        for found in others:
            added = _errors_added(found, at_first[id(found)], strata, stratum_count=2**leaders)
            if added is None:
                found.message.folded_into.extend(leader.message.conditions)
            else:
                found.message.excess_errors = round(added, 1)
        remaining = [found for found in others if not found.message.folded_into]


def may_be_other_side(blind_spot: pb.Slice, found: pb.Slice) -> bool:
    """Whether a slice is one of false flags, by the same degree as the blind spot and no more."""
    columns = [condition.column for condition in found.conditions]
    return found.error != blind_spot.error and columns == [blind_spot.conditions[0].column]


def _credit_other_side(blind_spot: Discovery, slices: Sequence[Discovery]) -> None:
    """False flags that follow the blind spot's divide are the same finding, so it counts them."""
    divide = stored(blind_spot.members())
    following = [
        found.message.excess_errors
        for found in slices
        if may_be_other_side(blind_spot.message, found.message)
        and _errors_added(found, found.message.excess_errors, divide, stratum_count=2) is None
    ]
    blind_spot.message.excess_errors += max(following, default=0)


def _strength(found: Discovery) -> tuple[float, int]:
    """Of two slices with the same errors, the one with fewer conditions says it better."""
    return found.message.excess_errors, -len(found.message.conditions)


def _errors_added(
    found: Discovery, at_first: float, strata: Column, stratum_count: int
) -> float | None:
    """Compares a slice with the rest within each stratum. Returns None if it vanishes."""
    population, codes = found.candidate.population, paired(strata, found.members(), 2)

    def inside_and_both(tally: Callable[[Column, int], Floats]) -> tuple[Floats, Floats]:
        tallies = tally(codes, 2 * stratum_count).reshape(stratum_count, 2, -1)
        return tallies[:, 1], tallies.sum(axis=1)

    added = float(excess_errors(population, *inside_and_both(population.quick_tally)).sum())
    if added >= _INTACT_SHARE * at_first:
        return added
    if added < _VANISHED_SHARE * at_first:
        return None
    is_clear = p_values(population, *inside_and_both(population.tally)) <= _MAX_P
    return added if is_clear.any() else None
