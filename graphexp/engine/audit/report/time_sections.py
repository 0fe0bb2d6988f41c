"""The parts of a report that go by time: the rates on arrival, and those of each period."""

from functools import cached_property, partial

import numpy as np
import polars as pl

from graphexp.engine.audit.blockwise import Derived, count_of, selected, sums_by_group
from graphexp.engine.audit.grouping.dimensions import by_degree
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.periods.spans import span_of
from graphexp.engine.audit.periods.timeline import (
    DetectorChange,
    Judgements,
    detector_changes,
    timeline_of,
)
from graphexp.engine.audit.rates.groups import overall_group
from graphexp.engine.audit.rates.populations import Population, verdict_populations
from graphexp.engine.audit.statistics.estimator import Rate
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.target_columns import first_verdicts, labelling_of
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Indices, Ints
from graphexp.engine.graph.digests import places_in
from graphexp.engine.live.served_detectors import names_by_digest
from graphexp.engine.snapshot.layout import ARRIVALS_TABLE
from graphexp.v1 import audit_pb2 as pb


def add_time_sections(
    report: pb.AuditReport, plan: Plan, labelling: Labelling, clusters: Clusters, degrees: Indices
) -> None:
    """`degrees` are those of the reviewers as they stand."""
    flagged, has_verdict = first_verdicts(plan)
    # To choose the reviews by their present verdicts would bias the rates on arrival.
    has_arrivals = count_of(has_verdict) and not plan.options.flagged_only
    if not (has_arrivals or plan.options.every):
        return
    arrivals, times = _Arrivals(plan), plan.written_times
    by_degrees = by_degree("reviewer_degree", degrees)
    current = Judgements(times, labelling, _populations(plan, labelling, clusters), by_degrees)
    on_arrival = current if has_arrivals else None
    differs = Derived(
        lambda first, has, now: (first != now) | ~has, flagged, has_verdict, labelling.flagged
    )
    sources = labelling.sources
    if has_arrivals and (arrivals.are_known or sources.has_spent_samples or count_of(differs)):
        chosen = partial(selected, where=has_verdict)
        if sources.has_spent_samples:  # They still count for these verdicts.
            sources = labelling_of(plan, rescored=True).sources
        first = Labelling(chosen(flagged), chosen(labelling.labels), sources.among(has_verdict))
        populations = _populations(plan, first, Clusters(*map(chosen, clusters.nodes)))
        by_degrees = by_degree("reviewer_degree", chosen(arrivals.degrees(degrees)))
        on_arrival = Judgements(chosen(times), first, populations, by_degrees)
    if on_arrival:
        labelled = on_arrival.labelling.labelled
        report.on_arrival.CopyFrom(overall_group(on_arrival.populations.values(), labelled))
    if plan.options.every:
        changes = [] if plan.flagging.has_own_verdicts else arrivals.detector_changes()
        report.timeline.CopyFrom(_timeline(plan, on_arrival, current, changes))


def _populations(plan: Plan, labelling: Labelling, clusters: Clusters) -> dict[Rate, Population]:
    return verdict_populations(labelling, clusters, are_only_flags=plan.flagging.covers_only_flags)


def _timeline(
    plan: Plan, on_arrival: Judgements | None, current: Judgements, changes: list[DetectorChange]
) -> pb.Timeline:
    if (periods := plan.periods) is None:
        return pb.Timeline(without_time=len(current.times))
    stored_times = plan.snapshot.read_review_numbers("time")
    span = span_of(current.times, *([] if stored_times is None else [stored_times]))
    timeline = timeline_of(
        periods,
        on_arrival=on_arrival,
        current=current,
        changes=changes,
        now=span[1] if span else periods.edges[0],
        until=plan.options.written_between[1],
    )
    if plan.unscored:
        counts = sums_by_group(periods.codes_of(plan.unscored.written_times), periods.number + 1)
        for period, count in zip(timeline.periods, counts[:-1], strict=True):
            period.current.overall.unscored = int(count)
    return timeline


class _Arrivals:
    """What a live graph noted when the audited reviews came. Only periods need it."""

    def __init__(self, plan: Plan) -> None:
        self._plan, snapshot, self._table = plan, plan.snapshot, pl.DataFrame()
        columns = ["review", "position", "reviewer_degree", "detector"]
        if plan.options.every and set(columns) <= set(snapshot.table_columns(ARRIVALS_TABLE)):
            table = snapshot.table(ARRIVALS_TABLE, columns)
            self._table = self._table if table is None else table.drop_nulls()
        self.are_known = not self._table.is_empty()

    @cached_property
    def _places(self) -> Ints:
        ascending = self._table["review"].to_numpy()
        return scratch.by_blocks(partial(places_in, ascending), self._plan.digests())

    def degrees(self, present: Indices) -> Indices:
        """Returns each reviewer's degree then. A review that was built has the `present` one."""
        if not self.are_known:
            return present
        then = self._table["reviewer_degree"].to_numpy()
        return scratch.by_blocks(
            lambda places, now: np.where(places >= 0, then[places], now), self._places, present
        )

    def detector_changes(self) -> list[DetectorChange]:
        if not self.are_known:
            return []
        times = np.full(self._table.height + 1, np.nan)  # The last is for the place -1.
        for rows in scratch.blocks(len(self._places)):
            times[self._places[rows]] = self._plan.written_times[rows]
        audited = self._table.with_columns(time=times[:-1]).drop_nans("time").sort("position")
        names = names_by_digest(self._plan.snapshot)
        return detector_changes(audited["detector"].to_numpy(), audited["time"].to_numpy(), names)
