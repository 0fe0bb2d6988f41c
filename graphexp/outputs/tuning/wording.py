"""A tuning in sentences and rows. The terminal and the page both use these words."""

import shlex
from pathlib import PurePath
from typing import NamedTuple

from graphexp.common.formatting import (
    UNDEFINED,
    account_groups,
    counted,
    format_percent,
    join_with_and,
    printable,
)
from graphexp.errors import quoted
from graphexp.outputs.tuning.report import (
    CURRENT,
    EVEN,
    GOALS,
    MOST_CAUGHT,
    Choice,
    Differences,
    Estimate,
    Figures,
    GroupFigures,
    LaterResult,
    TuningReport,
)

HELD_OUT_FILE, WEIGHTED_LABELS_FILE = "held-out.parquet", "weighted-labels.parquet"
TITLES = {CURRENT: "Current", MOST_CAUGHT: "Most caught", EVEN: "Even miss rates"}
ABOUT_CANDIDATES = (
    "Changes are in points. The choices were made on other accounts, so they need not lead this "
    "table. The even one is picked among those with thresholds by group, since the others can be "
    "even only by chance."
)

_LEAST_COMPARED_LABELS = 30  # As in an audit's gap.
_LEAST_SPAM_FOR_THRESHOLD = 75  # With this many held out, a group should have enough in all.
_NOTABLE_GAP = 0.1
_NOTABLE_RISE = 0.01
_SAME_CATCH = "as much spam"


class Point(NamedTuple):
    """One thing to say of a choice."""

    topic: str
    text: str


class Step(NamedTuple):
    """Some commands, and what they are for."""

    title: str
    commands: list[str]


class _Rise(NamedTuple):
    """That of the false flags in one group of accounts."""

    now: GroupFigures
    was: GroupFigures

    @property
    def size(self) -> float:
        return (self.now.false_flag_rate or 0) - (self.was.false_flag_rate or 0)

    @property
    def rates(self) -> str:
        was, now = (format_percent(each.false_flag_rate) for each in (self.was, self.now))
        return f"from {was} to {now}"


def headline(report: TuningReport) -> str:
    """Returns the recommendation."""
    return " ".join(headline_paragraphs(report))


def headline_paragraphs(report: TuningReport) -> list[str]:
    """Returns what each choice gains and who pays for it, and how they do on later reviews."""
    if not report.choices:
        return ["No candidate is clearly better than the current detector, so none is recommended."]
    before = report.current.figures
    paragraphs: list[str] = []
    for goal in _chosen_goals(report):
        choice = report.choices[goal]
        gain = f"catches {_headline_catch(choice, before)}"
        if goal == EVEN:
            gaps = f"from {points(before.gap)} to {points(choice.figures.gap)} points"
            gain = f"takes the gap between the miss rates {gaps}, and {gain}"
        opening = "" if paragraphs else "With the same number of flags, "
        paragraphs.append(f"{opening}{goal}.json {gain}. {_headline_price(choice.figures, before)}")
    if report.later:
        later = {result.name: result for result in report.later.results}
        clauses = [
            f"{goal}.json catches {_headline_catch(later[goal], later[CURRENT].figures)}"
            + (_with_gap(later[goal].figures.gap) if goal == EVEN else "")
            for goal in report.choices
        ]
        paragraphs.append(f"On later reviews, judged as they arrive, {', and '.join(clauses)}.")
    return paragraphs


def _with_gap(gap: float | None) -> str:
    return "" if gap is None else f" with a gap of {points(gap)} points"


def method(report: TuningReport) -> str:
    fitting, choosing, held_out = report.parts.values()
    weighted = " The rates weigh the labels as an audit does." if report.weighted else ""
    return (
        f"The labels of {fitting.accounts:,} accounts fitted the candidates, and those of "
        f"{choosing.accounts:,} chose among them. The figures are from the other "
        f"{held_out.accounts:,}, where {report.current.figures.flags:,} of {held_out.reviews:,} "
        f"reviews are flagged, and {held_out.spam:,} of {held_out.labels:,} labels say spam."
        f"{weighted} The gap is that between the miss rates of "
        f"{join_with_and(account_groups(report.group_starts))}. Brackets hold 95% intervals of the "
        "change, paired review by review."
    )


def warnings(report: TuningReport) -> list[str]:
    return [
        f"The column {quoted(refused.column)} is refused, as it gives the label away: "
        f"{refused.reason}. If it is known before the label is, name it with --trust."
        for refused in report.refused_columns
    ]


def notes(report: TuningReport) -> list[str]:
    if not (report.reweighted and report.choices):
        return report.notes
    return [
        *report.notes,
        f"The labels are a sample. A build with --base keeps what each stands for. Give any other "
        f"build the weights in {WEIGHTED_LABELS_FILE}.",
    ]


def points_about(report: TuningReport, goal: str) -> list[Point]:
    """Returns what a team should know before it takes up a choice."""
    choice, before = report.choices[goal], report.current
    after, changes = choice.figures, choice.differences
    fragility = _cleared(choice.cleared)
    if before.cleared:
        fragility += f" For the current detector, one clears {format_percent(before.cleared[0])}."
    graph = f"Beside its priors alone, {_graph_gain(choice.graph_adds)}."
    if before.graph_adds:
        graph += f" For the current detector, {_graph_gain(before.graph_adds)}."
    listed = [
        Point(
            "Catch",
            f"It catches {format_percent(after.spam_caught)} of the spam, against "
            f"{format_percent(before.figures.spam_caught)}: {change(changes.spam_caught)} points. "
            f"Its AUC is {after.auc:.3f}, against {before.figures.auc:.3f}.",
        ),
        Point("Gap", _about_gap(report, goal)),
        Point("Who pays", _who_pays(choice, before.figures)),
        Point("Fragility", fragility),
        Point("The graph", graph),
        Point("Later on", _about_later_reviews(report, goal)),
        Point("It needs", _about_columns(choice)),
    ]
    return [point for point in listed if point.text]


def later_method(report: TuningReport) -> str:
    assert report.later is not None, "the caller has seen that there is such a test"
    return (
        f"Each choice was fitted again on the reviews up to {report.later.after[:10]}. The later "
        "ones and any decisions then arrived one by one in a live graph that knew the past. The "
        f"figures are from the {report.later.reviews:,} of held-out accounts, with the same number "
        "of flags. The last column is the share that is flagged on arrival if the thresholds are "
        "left as the earlier reviews set them."
    )


def commands(report: TuningReport, snapshot: str, folder: PurePath) -> list[Step]:
    """Returns the commands that build each choice, and compare it on the held-out accounts."""
    if not report.choices:
        return []
    before, held_out = folder / "before", ["--ids-from", folder / HELD_OUT_FILE]
    top = [] if report.top is None else ["--top", repr(report.top)]
    of_current = _command("audit", "--snapshot", snapshot, *top, *held_out, "--out", before)
    steps = [Step("First audit the current detector", [of_current])]
    for goal in _chosen_goals(report):
        file, built, after = (folder / f"{goal}{end}" for end in (".json", "-snapshot", "-after"))
        lines = [
            _command("build", "--base", snapshot, "--detector", file, "--out", built),
            _command("audit", "--snapshot", built, *held_out, "--out", after),
            _command("compare", before, after),
        ]
        steps.append(Step(f"{TITLES[goal]}: build it, and see the before and after", lines))
    return steps


def _chosen_goals(report: TuningReport) -> list[str]:
    return [goal for goal in GOALS if goal in report.choices]


def _command(*words: object) -> str:
    return printable(shlex.join(["graphexp", *map(str, words)]))


def points(share: float | None) -> str:
    return UNDEFINED if share is None else f"{100 * share:.1f}"


def change(estimate: Estimate | None, *, in_points: bool = True) -> str:
    """Returns text such as "+3.1 (+2.0 to +4.2)"."""
    if estimate is None:
        return UNDEFINED
    scale, digits = (100, 1) if in_points else (1, 3)
    value, low, high = (
        f"{round(scale * number, digits) + 0.0:+.{digits}f}"  # Adding zero turns -0.0 into 0.0.
        for number in (estimate.value, estimate.low, estimate.high)
    )
    return f"{value} ({low} to {high})"


def _catch(after: Figures, before: Figures) -> str:
    if not before.spam_caught:
        return f"{format_percent(after.spam_caught)} of the spam, against none"
    gain = round(100 * (after.spam_caught / before.spam_caught - 1))
    if not gain:
        return _SAME_CATCH
    return f"{abs(gain)}% {'more' if gain > 0 else 'less'} spam"


def _headline_catch(after: Choice | LaterResult, before: Figures) -> str:
    """The headline has no intervals, so it says where one includes no change."""
    text, caught = _catch(after.figures, before), after.differences.spam_caught
    if text != _SAME_CATCH and caught.low <= 0 <= caught.high:
        return f"{text} (which may be chance)"
    return text


def _about_gap(report: TuningReport, goal: str) -> str:
    choice = report.choices[goal]
    text = (
        f"Its miss rates differ by {points(choice.figures.gap)} points, against "
        f"{points(report.current.figures.gap)}: {change(choice.differences.gap)}."
    )
    groups = [
        each for each in choice.figures.by_reviewer_degree if each.spam >= _LEAST_COMPARED_LABELS
    ]
    if goal != EVEN or len(groups) < 2:
        return text
    groups.sort(key=lambda group: group.miss_rate or 0)
    best, worst = groups[0], groups[-1]
    notable = max(_NOTABLE_GAP, 2 * (choice.figures.gap or 0))
    if (worst.miss_rate or 0) - (best.miss_rate or 0) < notable:
        return text
    text += (
        f" Within a group they still differ: it misses {format_percent(worst.miss_rate)} at a "
        f"reviewer degree of {worst.name}, and {format_percent(best.miss_rate)} at {best.name}."
    )
    starts = {group.min_degree for group in groups if group.spam >= _LEAST_SPAM_FOR_THRESHOLD}
    if starts <= set(report.group_starts):
        return text
    listed = ",".join(map(str, sorted(starts.union(report.group_starts))))
    return f"{text} To even that out, give --groups {listed}."


def _who_pays(choice: Choice, before: Figures) -> str:
    more = int(float(f"{choice.more_established_flags:.2g}"))
    amount = f"about {abs(more):,} {'more' if more > 0 else 'fewer'}" if more else "no more"
    return (
        f"In the whole snapshot, it flags {amount} genuine reviews of established accounts, those "
        f"with two or more reviews: {format_percent(choice.figures.established_flagged)} of them, "
        f"against {format_percent(before.established_flagged)}."
        f"{_hardest_hit(choice.figures, before)}"
    )


def _hardest_hit(after: Figures, before: Figures) -> str:
    """The mean over all established accounts can hide a group that pays several times as much."""
    rise = _steepest_rise(after, before)
    if rise is None or rise.size < _NOTABLE_RISE:
        return ""
    return f" False flags rise most at a reviewer degree of {rise.now.name}, {rise.rates}."


def _headline_price(after: Figures, before: Figures) -> str:
    rise = _steepest_rise(after, before)
    if rise is None:
        return "Too few labels say genuine to tell who pays."
    if rise.size <= 0:
        return "No group of accounts with enough labels gets more false flags."
    reviews = "1 review" if rise.now.name == "1" else f"{rise.now.name} reviews"
    return f"Who pays most: accounts with {reviews}, whose false-flag rate goes {rise.rates}."


def _steepest_rise(after: Figures, before: Figures) -> _Rise | None:
    """Returns None if no group has enough genuine reviews to compare."""
    groups = zip(after.by_reviewer_degree, before.by_reviewer_degree, strict=True)
    rises = [_Rise(now, was) for now, was in groups if now.genuine >= _LEAST_COMPARED_LABELS]
    return max(rises, key=lambda rise: rise.size, default=None)


def _cleared(shares: list[float]) -> str:
    if not shares:
        return ""
    one, two, three = map(format_percent, shares)
    return (
        f"One more ordinary review by the account would clear {one} of its flags; two would clear "
        f"{two}, and three {three}."
    )


def _graph_gain(gain: Differences) -> str:
    auc, caught = change(gain.auc, in_points=False), change(gain.spam_caught)
    return f"the graph adds {auc} to the AUC and {caught} points to the catch"


def _about_later_reviews(report: TuningReport, goal: str) -> str:
    if report.later is None:
        return ""
    results = {result.name: result for result in report.later.results}
    before, after = results[CURRENT].figures, results[goal].figures
    caught = results[goal].differences.spam_caught
    text = (
        f"On later reviews, judged as they arrive, it catches {_catch(after, before)}: "
        f"{change(caught)} points."
    )
    if after.gap is None:
        text += " They have too few spam labels to tell the gap."
    else:
        text += f" The gap is {points(after.gap)} points, against {points(before.gap)}."
    if caught.high < 0:
        return f"{text} So it would cost catch on new reviews."
    if goal == MOST_CAUGHT and caught.low <= 0:
        return f"{text} So its gain on new reviews is not proven."
    return text


def _about_columns(choice: Choice) -> str:
    if not choice.columns:
        return ""
    names = join_with_and([quoted(name) for name in choice.columns])
    return f"It uses {counted(len(choice.columns), 'column')} of yours, in events too: {names}."
