"""The tables of a comparison of two detectors, in the terminal and on the page."""

from typing import NamedTuple

from graphexp.common.comparison_words import detector_noun, paired_rate, points_text
from graphexp.common.formatting import capitalise, printable
from graphexp.common.nouns import Nouns
from graphexp.outputs.audit.rates import rate_name, rate_of
from graphexp.outputs.audit.wording import group_name
from graphexp.v1 import audit_pb2 as pb

_REVIEWS = Nouns.of("")


class FlagRow(NamedTuple):
    name: str
    group: pb.PairedGroup
    gained_spam: str
    lost_spam: str


class RateRow(NamedTuple):
    name: str
    figures: tuple[str, str, str, str]
    """Under each of the two, the difference in points, and its interval."""
    direction: str


class RateTable(NamedTuple):
    caption: str
    header: tuple[str, ...]
    rows: list[RateRow]


def heading(comparison: pb.DetectorComparison) -> str:
    one, other = detector_noun(comparison.detector), detector_noun(comparison.against)
    return f"{capitalise(one)} against {other}"


def flag_header(comparison: pb.DetectorComparison) -> tuple[str, ...]:
    one, other = map(printable, (comparison.detector, comparison.against))
    return "reviews", "both flag", f"only {one}", "spam", f"only {other}", "spam"


def flag_rows(comparison: pb.DetectorComparison) -> list[FlagRow]:
    """Returns the flags that are gained and lost in each group, with their shares of spam."""
    return [
        FlagRow(
            name, group, *(rate_of(of).percent_text for of in (group.gained_spam, group.lost_spam))
        )
        for name, group in _named_groups(comparison)
    ]


def condition_of(group: pb.PairedGroup) -> pb.Condition:
    return pb.Condition(column=group.column, value=group.name)


def rate_tables(comparison: pb.DetectorComparison) -> list[RateTable]:
    """Returns a table for each error rate, or else for what the labels can tell."""
    told = {rate.name for rate in comparison.overall.rates if rate.direction}
    names = ("false_negative", "false_positive")
    one, other = map(printable, (comparison.detector, comparison.against))
    return [
        RateTable(
            capitalise(rate_name(name, _REVIEWS)),
            (one, other, "points", "paired 95% interval"),
            [
                _rate_row(title, paired_rate(group, name))
                for title, group in _named_groups(comparison)
            ],
        )
        for name in (names if told.issuperset(names) else ("precision", "flagged"))
        if name in told
    ]


def _named_groups(comparison: pb.DetectorComparison) -> list[tuple[str, pb.PairedGroup]]:
    groups = [(group_name(group.column, group.name), group) for group in comparison.groups]
    return [("all", comparison.overall), *groups]


def _rate_row(name: str, rate: pb.PairedRate) -> RateRow:
    audited, other = rate_of(rate.audited).percent_text, rate_of(rate.other).percent_text
    if not rate.direction:
        return RateRow(name, (audited, other, "", ""), "")
    interval = f"{points_text(rate.interval.low)} to {points_text(rate.interval.high)}"
    if not rate.HasField("interval"):
        interval = "too few to tell"
    return RateRow(name, (audited, other, points_text(rate.difference), interval), rate.direction)
