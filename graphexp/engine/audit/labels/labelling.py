"""What each label stands for.

Only complete labels or a random sample can tell an error rate. Moderators label what was flagged,
and users report only spam. A *stratum* is the targets of one period that had one verdict. It is
*covered* if all of them have a label, or if a sample was drawn from it. The rates are about the
periods whose strata are both covered.
"""

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, Derived, count_of, stored, sums_by_group
from graphexp.engine.audit.grouping.dimensions import Codes, one_group
from graphexp.engine.audit.labels.label_sources import (
    EARLY,
    FIRST_DRAW,
    KINDS,
    LATE,
    NO_LABEL,
    SAMPLED,
    SAMPLED_FROM_ALL,
    Sources,
)
from graphexp.engine.audit.statistics.estimator import (
    FLAGGED,
    FOR_ITSELF,
    FOR_OTHERS,
    KEYS,
    MOST_UNSEEN_SHARE,
    OUTSIDE,
    STOOD_FOR,
    UNFLAGGED,
    Cells,
    keys_of,
    parts_of,
    weight_factors,
)
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats, Ints
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.inference.network import NO_CLASS
from graphexp.v1 import audit_pb2 as pb

# Weights that add up to so many times the targets are those of a sample from a larger whole. The
# first holds if every target has a label. The second leaves room for two samples of the same ones.
_BEYOND_LABELLED_TARGETS, _BEYOND_ANY_TARGETS = 1.25, 2.5
_EXACT_WITHIN = 0.005


class _Strata(NamedTuple):
    """Both arrays start with (periods, verdicts)."""

    counts: Floats
    """(..., kinds, genuine or spam). A target without a label counts as genuine."""
    weights: Floats
    """The sum of the sampled labels' own."""

    def of_kinds(self, *kinds: int) -> Floats:
        return self.counts[:, :, list(kinds)].sum(axis=(-2, -1))


class Labelling:
    """The labels of some targets, and what the rates make of them.

    Attributes:
        keys: (targets,): each one's verdict, role and class, as `keys_of` packs them.
        base_weights: (targets,), before they are fitted to a group. None if all are 1.
        overall: The cells of all the targets.
    """

    def __init__(
        self,
        flagged: Flags,
        labels: NDArray[np.int16],
        sources: Sources,
        *,
        only_flags: bool = False,
    ) -> None:
        """Settles each target's role.

        Args:
            flagged: (targets,): the verdicts that are audited.
            labels: (targets,): SPAM, GENUINE or NO_CLASS.
            sources: Where those labels came from.
            only_flags: Whether to leave the other targets outside, as the precision may.
        """
        self.flagged, self.labels, self.sources = flagged, labels, sources
        self.labelled: Flags = scratch.by_blocks(lambda label: label != NO_CLASS, labels)
        strata = Derived(
            lambda period, first: 2 * period.astype(np.intp) + first,
            sources.periods,
            sources.first_flagged,
        )
        included = flagged if only_flags else np.broadcast_to(True, len(flagged))
        sums = _sums_by_stratum(strata, labels, sources, included)
        self.sampled_count = int(sums.of_kinds(SAMPLED, SAMPLED_FROM_ALL).sum())
        roles, scales = _roles_and_scales(sums, sources)

        def keys(stratum: Ints, kind: Codes, flag: Flags, label: Codes, is_in: Flags) -> Codes:
            return keys_of(flag, np.where(is_in, roles[stratum, kind], OUTSIDE), label)

        def weights(stratum: Ints, kind: Codes, given: Floats) -> Floats:
            scale = scales[stratum]
            return np.where((kind >= SAMPLED) & (scale > 0), given * scale, 1)

        self.keys = stored(Derived(keys, strata, sources.kinds, flagged, labels, included))
        self.base_weights: Floats | None = None
        if scales.any() and sources.weights is not None:
            self.base_weights = stored(Derived(weights, strata, sources.kinds, sources.weights))
        has_weights = sums.weights != sums.of_kinds(SAMPLED, SAMPLED_FROM_ALL)
        self._has_given_weights = bool(has_weights.ravel()[scales > 0].any())
        (of_all,) = sums_by_key(one_group(len(flagged)), 1, self.keys, self.base_weights)
        self.overall = Cells.of_sums(of_all)

    @property
    def label_count(self) -> int:
        return int(self.overall.labels.sum())

    @property
    def tells_error_rates(self) -> bool:
        return bool(self.overall.used.any())

    @property
    def is_plain(self) -> bool:
        """Whether every target has a label, and each counts once."""
        return self.base_weights is None and self.overall.used.sum() == len(self.flagged)

    @property
    def treatment(self) -> pb.LabelTreatment.ValueType:
        if not self.label_count:
            return pb.LABEL_TREATMENT_UNSPECIFIED
        if not self.tells_error_rates:
            return pb.LABEL_TREATMENT_INSUFFICIENT
        if self._has_given_weights:
            return pb.LABEL_TREATMENT_GIVEN_WEIGHTS
        is_counted = self.base_weights is None and self.overall.used.sum() == self.label_count
        return pb.LABEL_TREATMENT_COUNTED if is_counted else pb.LABEL_TREATMENT_REWEIGHTED

    @cached_property
    def of_flags(self) -> "Labelling":
        """That for the precision, which needs no label on the targets that are not flagged."""
        if self.is_plain:
            return self
        alone = Labelling(self.flagged, self.labels, self.sources, only_flags=True)
        return alone if alone.overall.covered[FLAGGED] >= self.overall.covered[FLAGGED] else self

    @property
    def is_counted(self) -> bool:
        """Whether each label counts once."""
        return self.treatment == pb.LABEL_TREATMENT_COUNTED

    @cached_property
    def weights(self) -> NDArray[Any]:
        """Each target's weight in the overall rates: 0 unless its label stands for something."""
        return self.weights_within(one_group(len(self.flagged)))

    def weights_within(self, codes: Codes) -> NDArray[Any]:
        """Returns the same for the rates of each target's own group."""
        if self.is_counted:
            return self.labelled
        sums = sums_by_key(codes, int(codes.max(initial=0)) + 1, self.keys, self.base_weights)
        factors = weight_factors(Cells.of_sums(sums))
        base = np.broadcast_to(1.0, len(codes)) if self.base_weights is None else self.base_weights
        return scratch.by_blocks(
            lambda code, key, weight: factors[code, key] * weight, codes, self.keys, base
        )

    def having(self, label: int, *, flagged: bool) -> Derived:
        """Returns whether each target has this label and this verdict."""
        return Derived(
            lambda labels, verdicts: (labels == label) & (verdicts == flagged),
            self.labels,
            self.flagged,
        )

    def first_targets(self, count: int) -> Self:
        """Leaves out the removed reviews, which come last. The others keep their `weights`."""
        part = copy.copy(self)
        part.flagged, part.labels = self.flagged[:count], self.labels[:count]
        part.labelled, part.weights = self.labelled[:count], self.weights[:count]
        return part

    def only(self, chosen: Flags) -> Self:
        """Takes the labels and the weights from all other targets. Use it after `first_targets`."""
        if count_of(chosen) == len(chosen):
            return self
        part = copy.copy(self)
        part.labels = scratch.by_blocks(
            lambda label, is_chosen: np.where(is_chosen, label, NO_CLASS), self.labels, chosen
        )
        part.labelled = scratch.by_blocks(np.logical_and, self.labelled, chosen)
        part.weights = scratch.by_blocks(np.multiply, self.weights, chosen)
        return part

    def of_unflagged(self, second_verdicts: Flags) -> Self:
        """Leaves out the flagged targets, and gives the others new verdicts. Their roles stay."""

        def keys(key: Codes, was_flagged: Flags, is_flagged: Flags) -> Codes:
            _verdicts, roles, labels = parts_of(key)
            left_out = keys_of(np.int8(UNFLAGGED), OUTSIDE, NO_CLASS)
            return np.where(was_flagged, left_out, keys_of(is_flagged, roles, labels))

        part = copy.copy(self)
        part.keys = scratch.by_blocks(keys, self.keys, self.flagged, second_verdicts)
        part.flagged, part.weights = second_verdicts, self.weights
        return part

    def with_fixed_weights(self) -> Self:
        """Returns the same for groups by label. Their sizes are unknown, so nothing is fitted."""
        fixed = copy.copy(self)
        roles = Derived(lambda weight: np.where(weight > 0, FOR_ITSELF, OUTSIDE), self.weights)
        fixed.keys = scratch.by_blocks(keys_of, self.flagged, roles, self.labels)
        fixed.base_weights = None if self.is_counted else self.weights
        return fixed


def sums_by_key(codes: Column, group_count: int, keys: Column, weights: Column | None) -> Floats:
    """Returns (groups, 3, KEYS): the number of targets, their weights, and the squares of those."""
    cells = Derived(lambda code, key: code.astype(np.intp) * KEYS + key, codes, keys)
    size = group_count * KEYS
    counts = sums = squares = sums_by_group(cells, size)
    if weights is not None:
        sums = sums_by_group(cells, size, weights)
        squares = sums_by_group(cells, size, Derived(np.square, weights))
    return np.stack([each.reshape(group_count, KEYS) for each in (counts, sums, squares)], axis=1)


def _sums_by_stratum(strata: Column, labels: Column, sources: Sources, included: Column) -> _Strata:
    shape = (sources.period_count, 2, len(KINDS), 2)
    cells = Derived(
        lambda stratum, kind, label: (stratum * len(KINDS) + kind) * 2 + (label == SPAM),
        strata,
        sources.kinds,
        labels,
    )
    counts = weights = sums_by_group(cells, math.prod(shape), included).reshape(shape)
    if sources.weights is not None:
        of_included = Derived(np.multiply, sources.weights, included)
        weights = sums_by_group(cells, math.prod(shape), of_included).reshape(shape)
    return _Strata(counts, weights[:, :, SAMPLED:].sum(axis=(-2, -1)))


def _roles_and_scales(strata: _Strata, sources: Sources) -> tuple[NDArray[np.int8], Floats]:
    """Returns the roles as (strata, kinds), and the factor on each stratum's sampled weights.

    A factor of 0 makes those weights 1.
    """
    targets, unlabelled = strata.of_kinds(*KINDS), strata.of_kinds(NO_LABEL)
    sampled = strata.of_kinds(SAMPLED, SAMPLED_FROM_ALL)
    early, late = strata.of_kinds(EARLY), strata.of_kinds(LATE)
    is_from_console = (np.arange(len(targets)) >= FIRST_DRAW)[:, None]

    # A stratum is complete if the targets without a label could hardly move a rate.
    rarer_class = strata.counts[:, :, EARLY:].sum(axis=(1, 2)).min(axis=-1, keepdims=True)
    is_complete = unlabelled <= MOST_UNSEEN_SHARE * np.minimum(targets - unlabelled, rarer_class)
    is_covered = is_complete | (sampled > 0) | is_from_console

    # Other labels stand for themselves only if the sample left their targets out. Weights that
    # leave room for exactly those labels show that, whatever came first.
    left_by_weights = targets - strata.weights
    fits_all = abs(left_by_weights - early - late) <= np.minimum(_EXACT_WITHIN * targets, late / 2)
    counts_early = strata.of_kinds(SAMPLED_FROM_ALL) == 0
    counts_late = counts_early & fits_all & ~is_from_console
    known = early * counts_early + late * counts_late

    roles = np.full((*targets.shape, len(KINDS)), STOOD_FOR, np.int8)
    roles[..., SAMPLED:] = FOR_OTHERS
    roles[counts_early, EARLY] = roles[counts_late, LATE] = FOR_ITSELF
    roles[is_complete, EARLY:] = FOR_ITSELF
    with np.errstate(divide="ignore", invalid="ignore"):
        fitted = np.where(is_from_console, 1, (targets - known) / strata.weights)
    scales = np.where(is_complete | (sampled == 0), 0, fitted)

    beyond = np.where(unlabelled.any(axis=1), _BEYOND_ANY_TARGETS, _BEYOND_LABELLED_TARGETS)
    is_of_more = strata.weights.sum(axis=1) > beyond * targets.sum(axis=1)
    is_of_more |= (sampled == targets).all(axis=1) & (strata.weights != sampled).any(axis=1)
    is_of_more &= ~is_from_console[:, 0]
    roles[is_of_more, :, NO_LABEL], roles[is_of_more, :, EARLY:] = OUTSIDE, FOR_ITSELF
    scales[is_of_more] = 1

    is_left_out = ~is_covered.all(axis=1)
    spam_labels = strata.counts[sources.built_period, :, :, SPAM].sum()
    is_left_out[sources.built_period] |= sources.lost_reviews > MOST_UNSEEN_SHARE * spam_labels
    roles[is_left_out], scales[is_left_out] = OUTSIDE, 0
    return roles.reshape(-1, len(KINDS)), scales.ravel()
