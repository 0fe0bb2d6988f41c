"""What a timeline shows: for the findings, the terminal, the pages and the gauges."""

from collections.abc import Iterator, Sequence

from graphexp.common.formatting import capitalise, counted, format_percent, join_with_and
from graphexp.common.shares import share_of
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.errors import quoted
from graphexp.v1 import audit_pb2 as pb

GAP = "gap"
LEAST_BASELINE = 3
"""A drift needs so many periods before it."""

UNFINISHED, FEW_LABELS, LESS_SPAM = "unfinished", "few_labels", "less_spam"
PROVISIONAL_REASONS = {
    UNFINISHED: "the period is not over",
    FEW_LABELS: "there are fewer labels than usual",
    LESS_SPAM: "less spam has been found than before, so labels may still be coming in",
}
RATE_NOUNS = {
    "false_negative": "miss rate",
    "false_positive": "false-flag rate",
    "precision": "precision",
    "flagged": "flag rate",
}
FIGURES = (*RATE_NOUNS, GAP)
"""What can drift, the most important first."""

_UNITS: dict[float, str] = {1: "day", 7: "week", **dict.fromkeys(range(28, 32), "month")}
_MOST_FINDINGS, _MOST_DRIFTS_IN_FINDING = 4, 3
# A drift is recent if it began, and was last seen, within so many days or periods.
_RECENT_START, _RECENT_END = (28, 6), (7, 3)
_LATE_PERIODS = 4  # A drift in the last few periods is told even if older ones are clearer.


def unit_of(timeline: pb.Timeline) -> str:
    first = timeline.periods[0]
    return _UNITS.get((first.end - first.start) / SECONDS_PER_DAY, "period")


def span_text(timeline: pb.Timeline, first: int, last: int) -> str:
    """Returns words such as "in the weeks of 2024-05-27 to 2024-06-10"."""
    unit, name = unit_of(timeline), timeline.periods[first].name
    if first < last:
        return f"in the {unit}s of {name} to {timeline.periods[last].name}"
    return {"day": f"on {name}", "month": f"in {name}"}.get(unit, f"in the {unit} of {name}")


def figure_name(drift: pb.Drift) -> str:
    if drift.rate == GAP:
        return f"gap at reviewer degree {drift.reviewer_degree}"
    return RATE_NOUNS[drift.rate]


def level_text(drift: pb.Drift, level: pb.Level) -> str:
    return f"{100 * level.value:+.1f} points" if drift.rate == GAP else format_percent(level.value)


def recent_drifts(timeline: pb.Timeline) -> list[pb.Drift]:
    """Returns those that call for an alert, at most one for each figure."""
    if not timeline.drifts:
        return []
    periods, last = timeline.periods, timeline.periods[-1]
    begun_since, lasting_until = (
        last.end - max(days * SECONDS_PER_DAY, count * (last.end - last.start))
        for days, count in (_RECENT_START, _RECENT_END)
    )
    on_arrival = any(period.HasField("on_arrival") for period in periods)
    recent = [
        drift
        for drift in timeline.drifts
        if drift.on_arrival == on_arrival
        and periods[drift.after.first].start >= begun_since
        and periods[drift.after.last].end >= lasting_until
    ]
    recent.sort(key=lambda drift: (drift.after.first, drift.standard_errors))
    return list({drift.rate: drift for drift in recent}.values())


def settled_periods(timeline: pb.Timeline, rate_name: str) -> int:
    """Returns the number of periods in which a rate is told, and is not provisional."""
    return sum(
        any(
            share_of(rates.overall, rate_name).HasField("rate")
            and rate_name not in rates.provisional
            for rates in (period.current, period.on_arrival)
        )
        for period in timeline.periods
    )


def timeline_findings(timeline: pb.Timeline, *, of_graph: bool) -> Iterator[str]:
    """Yields a few findings, however long the timeline is. Only the graph's changes are known."""
    if not timeline.periods:
        return
    told = _drifts_to_tell(timeline)
    for drifts in told:
        yield drift_finding(timeline, drifts, of_graph=of_graph)
    if of_graph and any(not drifts[0].on_arrival for drifts in told):
        yield (
            "The graph's present verdicts also rest on what came after each review, and an old "
            "review has had more time for that. So a drift in them may show the reviews' age, and "
            "not how the detector did at the time. Only verdicts on arrival can show that."
        )
    yield _about_early_sign(timeline)
    if not told:
        yield _about_no_drift(timeline)
    yield _about_provisional(timeline)


def drift_finding(timeline: pb.Timeline, drifts: Sequence[pb.Drift], *, of_graph: bool) -> str:
    """Tells of some drifts that began together, by one kind of verdict."""
    verdicts = "verdicts on arrival" if drifts[0].on_arrival else "present verdicts"
    spans = _spans_text(timeline, drifts[0])
    change = _change_text(timeline, drifts[0], with_intervals=True)
    sentences = [f"Drift {spans}, by the {verdicts}: {change}."]
    for drift in drifts[1:]:
        change = _change_text(timeline, drift, with_intervals=False)
        if (own_spans := _spans_text(timeline, drift)) != spans:
            change, spans = f"{own_spans}, {change}", own_spans
        sentences.append(f"{capitalise(change)}.")
    if name := next((drift.new_detector for drift in drifts if drift.new_detector), ""):
        sentences.append(f"That coincides with the change to the detector {quoted(name)}.")
    elif of_graph and drifts[0].on_arrival:
        sentences.append("No change of detector coincides with that.")
    return " ".join(sentences)


def provisional_notes(timeline: pb.Timeline) -> list[str]:
    """Returns the reasons that occur in it, in words."""
    reasons = {
        reason
        for period in timeline.periods
        for rates in (period.current, period.on_arrival)
        for reason in rates.provisional.values()
    }
    return [text for reason, text in PROVISIONAL_REASONS.items() if reason in reasons]


def _spans_text(timeline: pb.Timeline, drift: pb.Drift) -> str:
    """Returns words such as "in the week of 2024-05-27, against the 8 weeks before"."""
    before, after = drift.before, drift.after
    baseline = f"the {counted(before.last - before.first + 1, unit_of(timeline))} before"
    if before.last + 1 < after.first:
        baseline = span_text(timeline, before.first, before.last).removeprefix("in ")
    return f"{span_text(timeline, after.first, after.last)}, against {baseline}"


def _change_text(timeline: pb.Timeline, drift: pb.Drift, *, with_intervals: bool) -> str:
    def told(level: pb.Level) -> str:
        low, high = (
            level_text(drift, pb.Level(value=end)).removesuffix(" points")
            for end in (level.interval.low, level.interval.high)
        )
        return level_text(drift, level) + f" (95% interval {low} to {high})" * with_intervals

    subject = f"the {figure_name(drift)}"
    verb = "rose" if drift.after.value > drift.before.value else "fell"
    if drift.rate == GAP:
        group = f"reviewer degree {drift.reviewer_degree}"
        subject, verb = f"the miss rate at {group}, less that of the other groups,", "went"
    how = " gradually" if drift.gradual else ""
    sentence = f"{subject} {verb}{how} from {told(drift.before)} to {told(drift.after)}"
    if drift.HasField("later"):
        count = counted(drift.later.last - drift.after.last, unit_of(timeline)).removeprefix("1 ")
        sentence += f", and was {level_text(drift, drift.later)} in the next {count}"
    return sentence


def _drifts_to_tell(timeline: pb.Timeline) -> list[list[pb.Drift]]:
    """Chooses some, and puts those that began together in one list. The latest come first."""
    by_clarity = sorted(timeline.drifts, key=lambda drift: drift.standard_errors)
    clearest = {(drift.rate, drift.on_arrival): drift for drift in by_clarity}

    def rank(drift: pb.Drift) -> tuple[bool, bool, bool, int, float]:
        is_late = drift.after.first >= len(timeline.periods) - _LATE_PERIODS
        is_clearest = drift is clearest[drift.rate, drift.on_arrival]
        importance = -FIGURES.index(drift.rate)
        return drift.on_arrival, is_late, is_clearest, importance, drift.standard_errors

    findings: list[list[pb.Drift]] = []
    for drift in sorted(by_clarity, key=rank, reverse=True):
        if any(_restates(drift, other) for finding in findings for other in finding):
            continue
        together = next((each for each in findings if _began_together(drift, each[0])), None)
        if together is None and len(findings) < _MOST_FINDINGS:
            findings.append([drift])
        elif together and len(together) < _MOST_DRIFTS_IN_FINDING:
            together.append(drift)
    return sorted(findings, key=lambda drifts: -drifts[0].after.first)


def _began_together(drift: pb.Drift, other: pb.Drift) -> bool:
    return drift.on_arrival == other.on_arrival and abs(drift.after.first - other.after.first) <= 1


def _restates(drift: pb.Drift, told: pb.Drift) -> bool:
    """The same change shows by both verdicts, in several groups' gaps, and in steps of a slope."""
    if drift.rate != told.rate:
        return False
    if abs(drift.after.first - told.after.first) <= 1:
        return True
    is_within = told.before.first < drift.after.first <= told.after.last
    return told.gradual and is_within and drift.direction == told.direction


def _about_no_drift(timeline: pb.Timeline) -> str:
    unit = unit_of(timeline)
    searched = [
        f"the {noun}"
        for name, noun in RATE_NOUNS.items()
        if settled_periods(timeline, name) > LEAST_BASELINE
    ]
    if not searched:
        return (
            f"It takes {LEAST_BASELINE + 1} {unit}s with a rate that is not provisional to find "
            "a drift. Audit a longer span, or by shorter periods."
        )
    return (
        f"No drift was found over {counted(len(timeline.periods), unit)} in "
        f"{join_with_and(searched)}. A change that is small beside the intervals would not show"
        + (f", nor one in a provisional {unit}." if provisional_notes(timeline) else ".")
    )


def _about_early_sign(timeline: pb.Timeline) -> str:
    """A provisional period gives no drift, but a plain rise of its misses must not go untold."""
    name = "false_negative"
    told = [
        (number, share, name in period.current.provisional)
        for number, period in enumerate(timeline.periods)
        if (share := share_of(period.current.overall, name)).HasField("interval")
    ]
    settled = [share for _, share, is_provisional in told if not is_provisional][-LEAST_BASELINE:]
    if len(settled) < LEAST_BASELINE:
        return ""
    number, last, is_provisional = told[-1]
    if not is_provisional or last.interval.low <= max(each.interval.high for each in settled):
        return ""
    return (
        f"So far, the miss rate {span_text(timeline, number, number)} is "
        f"{format_percent(last.rate)}, clearly above the {format_percent(settled[-1].rate)} of the "
        f"last {unit_of(timeline)} that is not provisional. If that holds, it may prove a drift."
    )


def _about_provisional(timeline: pb.Timeline) -> str:
    """Tells of the last periods, if labels are the cause in any."""
    first, reasons = 0, set[str]()
    for number, period in reversed(list(enumerate(timeline.periods))):
        if found := {*period.current.provisional.values(), *period.on_arrival.provisional.values()}:
            first, reasons = number, reasons | found
        elif period.current.overall.unlabelled < period.current.overall.targets:
            break
    if not reasons - {UNFINISHED}:
        return ""
    span = span_text(timeline, first, len(timeline.periods) - 1)
    opening = f"The error rates {span} are provisional, and no drift was looked for in them."
    if FEW_LABELS in reasons:
        return f"{opening} There are fewer labels than usual, so they may still change."
    return (
        f"{opening} Less spam has been found there than before: either labels are still coming in, "
        "or there is less spam. If your labels are final, so are these rates."
    )
