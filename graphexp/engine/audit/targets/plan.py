"""Turns an audit's options into its targets, its threshold and the size of its chunks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.audit_options import AuditOptions
from graphexp.common.options import SearchOptions
from graphexp.engine.audit.blockwise import Column, Derived, audit_space, count_of, selected, stored
from graphexp.engine.audit.periods.spans import Periods, span_of
from graphexp.engine.audit.targets.decided import are_judged_as_served
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.audit.targets.own_columns import groupable_columns, link_value_columns
from graphexp.engine.audit.targets.removed import are_removed, removed_rows
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Indices
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError, quoted

# A search's cost is given in units of the default search on two classes.
_LARGEST_CHUNK = 8192
_DEFAULT_SEARCH_WORK = 75  # The default size, squared, times the default beam.
_PRUNING_FACTOR = 3
_EXACT_STEPS_PER_UNIT = 8000
_LARGEST_CHEAP_EXACT_SIZE = 5
_LARGE_EXACT_FACTOR = 16


@dataclass(frozen=True)
class Plan:
    """An audit that has been checked against its snapshot, and is ready to run."""

    flagging: Flagging
    targets: Indices
    """The nodes to explain, in ascending order and without repeats."""
    removed: pl.DataFrame
    """The `removed_rows` that count too. In the report's columns they follow the targets."""
    is_from_ids: bool
    unscored: "Plan | None" = None
    """The further reviews that the options choose, if the detector has left any unscored."""

    @property
    def snapshot(self) -> Snapshot:
        return self.flagging.snapshot

    @property
    def options(self) -> AuditOptions:
        return self.flagging.options

    @property
    def threshold(self) -> float:
        return self.flagging.threshold

    @cached_property
    def judged_as_served(self) -> Flags:
        """(targets,): whether its tree and messages are those behind the audited belief."""
        return are_judged_as_served(self.flagging, self.targets)

    @cached_property
    def written_times(self) -> Column:
        """When each target and each removed review was written, in Unix seconds; NaN for none."""
        times = self.snapshot.read_review_numbers("time")
        present = scratch.full(len(self.targets), np.nan)
        if times is not None:
            present = scratch.take(times, self.targets)
        of_removed = np.full(self.removed.height, np.nan)
        if "time" in self.removed:
            of_removed = self.removed["time"].dt.epoch("us").cast(float).to_numpy() / 1e6
        return scratch.concatenate([present, of_removed]) if len(of_removed) else present

    @cached_property
    def periods(self) -> Periods | None:
        """Those of the option `every`. None without it, or if no review has a time."""
        if not self.options.every:
            return None
        span = span_of(*(plan.written_times for plan in (self, self.unscored) if plan))
        return span and Periods.of_calendar(self.options.every, *span)

    def column(self, of_targets: Callable[[Indices], NDArray[Any]], of_removed: str) -> Column:
        """Returns a function of the targets, followed by a column of the `removed_rows`."""
        present = Derived(of_targets, self.targets)
        if self.removed.is_empty():
            return present
        removed = self.removed[of_removed].to_numpy().astype(present[:0].dtype)
        return scratch.concatenate([stored(present), removed])

    def digests(self) -> Column:
        """Returns those of the ids of the targets and the removed reviews."""
        return self.column(lambda some: id_digests(self.snapshot.ids_of(some)), "_review")

    def places(self) -> Column:
        """Returns the entry that each of those has in a detector's `Verdicts`."""
        return self.column(np.asarray, "_place")

    def only(self, chosen: Column) -> "Plan":
        """Keeps some of the targets and the removed reviews. `chosen` has an entry for each."""
        is_chosen, count = stored(chosen), len(self.targets)
        targets = selected(self.targets, is_chosen[:count])
        removed = self.removed.filter(pl.Series(is_chosen[count:]))
        return Plan(self.flagging, targets, removed, self.is_from_ids)


def plan_audit(snapshot: Snapshot, options: AuditOptions, threshold: float | None = None) -> Plan:
    """Chooses the targets and the threshold. Raises now for whatever would fail the audit later.

    A queued audit passes the `threshold` that it was planned with, and so gets the same targets.
    """
    with audit_space(snapshot):
        flagging = Flagging(snapshot, options, threshold)
        _check_by_columns(snapshot, options)
        _check_has_times(snapshot, options)
        if threshold is None:
            _check_can_compare(flagging)
        removed = removed_rows(flagging)
        if options.ids is None:
            targets = snapshot.default_targets()
        else:
            ids = pl.Series(list(options.ids), dtype=pl.String)
            targets = np.unique(
                snapshot.find_all(ids.filter(~are_removed(snapshot, ids)).to_list())
            )
            removed = removed.filter(np.isin(removed["_review"].to_numpy(), id_digests(ids)))
        plan = plan_among(flagging, targets, removed, is_from_ids=options.ids is not None)
        _ = plan.periods  # There may be too many.
    return plan


def plan_among(
    flagging: Flagging, targets: Indices, removed: pl.DataFrame, *, is_from_ids: bool
) -> Plan:
    """Keeps the targets that were written in the span, are scored, and if asked are flagged."""
    plan, options = Plan(flagging, targets, removed, is_from_ids), flagging.options
    if options.since is not None or options.until is not None:
        since, until = options.written_between
        plan = plan.only(Derived(lambda time: (since <= time) & (time < until), plan.written_times))
    unscored = None
    if flagging.has_own_verdicts:
        is_scored = plan.column(flagging.are_scored, "_is_scored")
        if count_of(is_scored) < len(is_scored):
            plan, unscored = plan.only(is_scored), plan.only(Derived(np.logical_not, is_scored))
    if options.flagged_only:
        plan = plan.only(plan.column(flagging.are_flagged, "_audited_flagged"))
    return replace(plan, unscored=unscored)


def plan_of_everything(snapshot: Snapshot, options: AuditOptions) -> Plan:
    """Has all targets, present and removed. Those that are not scored count as not flagged."""
    with audit_space(snapshot):
        flagging = Flagging(snapshot, options)
        return Plan(flagging, snapshot.default_targets(), removed_rows(flagging), is_from_ids=False)


def _check_can_compare(flagging: Flagging) -> None:
    """On its flags alone, a detector would seem to miss nothing."""
    if not (against := flagging.options.against):
        return
    if flagging.options.flagged_only:
        raise InputError(
            "A comparison needs the reviews that a detector passes too. Leave out the option "
            "flagged, or against."
        )
    for name, verdicts in ((flagging.detector, flagging.verdicts), (against, flagging.rival)):
        if verdicts and verdicts.are_only_flags:
            raise InputError(
                f"The detector {quoted(name)} has sent only flags, so it cannot be compared with "
                "another. Send its verdicts on the reviews that it passes too."
            )


def _check_has_times(snapshot: Snapshot, options: AuditOptions) -> None:
    asks_for_times = (options.since, options.until, options.every) != (None, None, None)
    if asks_for_times and "time" not in snapshot.table_columns("reviews"):
        raise InputError(
            "The options since, until and every go by the time that a review was written, and this "
            "snapshot has no times. Leave them out, or build from reviews with a time column."
        )


def _check_by_columns(snapshot: Snapshot, options: AuditOptions) -> None:
    available = [*groupable_columns(snapshot), *link_value_columns(snapshot)]
    for column in options.by:
        if column not in available:
            raise InputError(
                f"The snapshot has no column {quoted(column)} to group the rates by; "
                f"choose from {', '.join(map(quoted, available))}. "
                "The build's summary says which columns it renamed or left out."
            )


def chunk_size(snapshot: Snapshot, search: SearchOptions) -> int:
    """Returns the targets per chunk, so that one takes from some milliseconds to about a second."""
    class_count = len(snapshot.classes)
    cost = search.size**2 * search.beam / _DEFAULT_SEARCH_WORK
    if class_count != 2:
        cost *= class_count
    if search.prune:
        cost *= _PRUNING_FACTOR
    if search.method == "exact":
        steps = search.budget * class_count
        if search.size > _LARGEST_CHEAP_EXACT_SIZE:
            steps *= _LARGE_EXACT_FACTOR
        cost += steps / _EXACT_STEPS_PER_UNIT
    return int(min(max(_LARGEST_CHUNK / cost, 1), _LARGEST_CHUNK))
