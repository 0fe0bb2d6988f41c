"""What a tuning found. These classes are also the form of its report.json.

Rates are shares from 0 to 1, and are weighted as the labels are. Counts take each label once.
"""

from dataclasses import dataclass

FORMAT = "graphexp-tuning"
FORMAT_VERSION = 1

MOST_CAUGHT, EVEN = GOALS = ("most-caught", "even")
"""Each is also the name of a detector, and of its file."""
CURRENT = "current"


@dataclass(frozen=True)
class Estimate:
    """A figure with its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class GroupFigures:
    """The labelled reviews of one range of reviewer degrees. A rate of nothing is None."""

    name: str
    min_degree: int
    spam: int
    spam_missed: int
    miss_rate: float | None
    genuine: int
    genuine_flagged: int
    false_flag_rate: float | None


@dataclass(frozen=True, kw_only=True)
class Figures:
    """One detector on one set of reviews."""

    flags: int
    auc: float
    spam_caught: float
    genuine_flagged: float
    established_flagged: float
    """The share that is flagged of the genuine reviews of accounts with two or more."""
    gap: float | None
    """That of an audit, among `groups`. None unless two have enough labelled spam."""
    groups: list[GroupFigures]
    by_reviewer_degree: list[GroupFigures]
    """The groups of an audit."""


@dataclass(frozen=True, kw_only=True)
class Differences:
    """These `Figures` of one detector less those of another, paired review by review."""

    auc: Estimate
    spam_caught: Estimate
    genuine_flagged: Estimate
    established_flagged: Estimate
    gap: Estimate | None


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """The current detector, on the held-out accounts."""

    is_own: bool
    """Whether its verdicts are the user's own. Nothing is known then of the last two fields."""
    figures: Figures
    cleared: list[float]
    """The shares of its flags that one, two and three more ordinary reviews would clear."""
    graph_adds: Differences | None
    """Beside its priors alone, with as many flags."""


@dataclass(frozen=True)
class CandidateResult:
    """A candidate on the held-out accounts, beside the current detector."""

    name: str
    figures: Figures
    differences: Differences


@dataclass(frozen=True, kw_only=True)
class Choice:
    """A recommended candidate. `cleared` and `graph_adds` are as in `Baseline`."""

    candidate: str
    figures: Figures
    differences: Differences
    more_established_flags: int
    """The further genuine reviews of accounts with two or more that it would flag, in the whole
    snapshot. It is an estimate from the held-out accounts."""
    cleared: list[float]
    graph_adds: Differences
    columns: list[str]
    """The user's own columns that it needs."""


@dataclass(frozen=True)
class LaterResult:
    """The current detector or a choice, on the later reviews, with the same number of flags."""

    name: str
    figures: Figures
    differences: Differences
    flagged_as_set: float
    """The share that it flags on arrival with the thresholds that the earlier reviews gave."""


@dataclass(frozen=True, kw_only=True)
class LaterTest:
    after: str
    """The time of the last review that was fitted on."""
    reviews: int
    """Those of the held-out accounts after that time."""
    results: list[LaterResult]


@dataclass(frozen=True, kw_only=True)
class Part:
    accounts: int
    reviews: int
    labels: int
    spam: int


@dataclass(frozen=True)
class RefusedColumn:
    column: str
    reason: str
    """A clause on how it gives the label away."""


@dataclass(frozen=True, kw_only=True)
class TuningReport:
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    version: str
    """The release that made it."""
    snapshot_id: str
    seed: int
    top: float | None
    group_starts: list[int]
    parts: dict[str, Part]
    """By "fitting", "choosing" and "held_out"."""
    weighted: bool
    reweighted: bool
    """Whether the weights come from how unevenly the labels cover the current verdicts."""
    refused_columns: list[RefusedColumn]
    current: Baseline
    candidates: list[CandidateResult]
    choices: dict[str, Choice]
    """By goal, for those that have a recommendation."""
    objections: dict[str, str]
    """For each other goal, why it has none."""
    later: LaterTest | None
    notes: list[str]
