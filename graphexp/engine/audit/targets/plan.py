"""Turns an audit's options into its targets, its threshold and the size of its chunks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from graphexp.common.options import AuditOptions, SearchOptions
from graphexp.engine.audit.blockwise import Derived, audit_space, selected
from graphexp.engine.audit.targets.decided import are_judged_as_served
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.audit.targets.own_columns import groupable_columns, link_value_columns
from graphexp.engine.audit.targets.removed import are_removed, removed_rows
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


def plan_audit(snapshot: Snapshot, options: AuditOptions, threshold: float | None = None) -> Plan:
    """Chooses the targets and the threshold. Raises now for whatever would fail the audit later.

    A queued audit passes the `threshold` that it was planned with, and so gets the same targets.
    """
    with audit_space(snapshot):
        flagging = Flagging(snapshot, options, threshold)
        _check_by_columns(snapshot, options)
        removed = removed_rows(flagging)
        if options.ids is None:
            targets = snapshot.default_targets()
        else:
            ids = pl.Series(list(options.ids), dtype=pl.String)
            targets = np.unique(
                snapshot.find_all(ids.filter(~are_removed(snapshot, ids)).to_list())
            )
            removed = removed.filter(np.isin(removed["_review"].to_numpy(), id_digests(ids)))
        if options.flagged_only:
            targets = selected(targets, Derived(flagging.are_flagged, targets))
    return Plan(flagging, targets, removed, is_from_ids=options.ids is not None)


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
