"""YelpZip's last quarter through a live graph, day by day, with moderators deciding the flags.

docs/tune.md describes the method.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

from benchmarks.harness import Bench, remark, row
from benchmarks.yelpzip import events_of, read_reviews
from graphexp import Decision, build_reviews, open_snapshot, tune
from graphexp.common.events import Event, event_to_proto
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.inputs.building.folding import compact
from graphexp.runtime.live_log.settings import LiveSettings
from graphexp.v1 import log_pb2

_PAST_SHARE, _DECIDED_SHARE, _TOP = 0.75, 0.1, 0.1
_SETTLE = log_pb2.LoggedEvent(settle=log_pb2.Settle())
_MOST_BY_CHANCE = 0.11  # A tenth of the reviews holds 10% of shuffled labels, give or take 0.2.


class Result(NamedTuple):
    caught: float
    """The share of the spam that is in the top tenth of the judgements."""
    later_caught: float
    """The same for the spam that is not its account's first review."""
    auc: float
    flagged: float
    top_belief: float
    top_spam: float


class _Service:
    """What a live service does with events: it applies them, archives them, and compacts."""

    def __init__(self, store: Path) -> None:
        self._store, self._ledger = store, Ledger(store)
        self.graph = LiveGraph(open_snapshot(store))
        self._ledger.begin(self.graph.snapshot)
        self._unfolded: list[log_pb2.LoggedEvent] = []

    def ingest(self, events: list[Event]) -> None:
        sent = (event_to_proto(event).SerializeToString() for event in events)
        self._apply(list(map(log_pb2.LoggedEvent.FromString, sent)))
        while not self.graph.is_settled:
            self._apply([_SETTLE])

    def compact_if_due(self) -> None:
        if len(self._unfolded) >= LiveSettings.compact_events:
            end = self._ledger.end()
            self._ledger.append(Segment.of(end.position + 1, self._unfolded, end.stamp + 1), end)
            self.graph, self._unfolded = LiveGraph(compact(self._store, self.graph.position)), []

    def judge(self, reviews: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Returns their log-beliefs, and whether each is flagged."""
        graph, rows = self.graph.rows_of(
            [
                self.graph.find(each, kind)
                for kind in ("review", "reviewer")
                for each in reviews[f"{kind}_id"]
            ]
        )
        of_reviews, of_accounts = rows.reshape(2, -1)
        degrees = graph.ends[of_accounts] - graph.offsets[of_accounts]
        log_beliefs = graph.log_beliefs[of_reviews, SPAM]
        thresholds = self.graph.snapshot.detector.thresholds
        return log_beliefs, log_beliefs >= thresholds.log_cutoffs(degrees)

    def _apply(self, events: list[log_pb2.LoggedEvent]) -> None:
        self.graph.apply(events)
        self._unfolded += events


class Replay:
    """The reviews, oldest first, cut in two by time. Their `label` is what moderators decide."""

    def __init__(self, bench: Bench, reviews: pl.DataFrame) -> None:
        self._bench = bench
        is_past = reviews["time"] <= reviews["time"][int(_PAST_SHARE * len(reviews))]
        self._past, self._rest = reviews.filter(is_past), reviews.filter(~is_past)
        self._is_later = (~reviews["reviewer_id"].is_first_distinct()).filter(~is_past).to_numpy()
        is_decided = np.random.default_rng(0).random(len(self._past)) < _DECIDED_SHARE
        self._decisions = self._past.filter(is_decided).select("review_id", spam="label")
        self.is_spam = self._rest["label"].to_numpy()

    def build(self, *, decides: bool, detector: Path | None = None) -> Path:
        store, decisions = self._bench.folder(), self._decisions if decides else None
        build_reviews(self._past, decisions=decisions, detector=detector, out=store, store=True)
        return store

    def tune(self) -> Path | None:
        """Returns the detector that catches most, if the past shows one that is clearly better."""
        folder = self._bench.folder()
        report = tune(self.build(decides=True), out=folder)
        return folder / "most-caught.json" if "most-caught" in report.choices else None

    def run(self, *, decides: bool, detector: Path | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Returns the judgements, each from the end of its review's day and before its decision."""
        service, judgements = _Service(self.build(decides=decides, detector=detector)), []
        for day in self._rest.partition_by("time"):
            service.ingest(events_of(day))
            log_beliefs, flagged = service.judge(day)
            judgements.append((log_beliefs, flagged))
            midnight = day["time"].dt.epoch("s")[0] + SECONDS_PER_DAY - 1
            if decides:
                flags = day.filter(flagged).select("review_id", "label").iter_rows()
                service.ingest(
                    [Decision(target_id=each, spam=spam, time=midnight) for each, spam in flags]
                )
            service.compact_if_due()
        log_beliefs, flagged = map(np.concatenate, zip(*judgements, strict=True))
        return log_beliefs, flagged

    def measure(self, log_beliefs: np.ndarray, flagged: np.ndarray) -> Result:
        is_spam, is_top = self.is_spam, np.zeros(len(flagged), bool)
        is_top[np.argsort(-log_beliefs, kind="stable")[: round(_TOP * len(is_top))]] = True
        return Result(
            caught=is_top[is_spam].mean(),
            later_caught=is_top[is_spam & self._is_later].mean(),
            auc=roc_auc_score(is_spam, log_beliefs),
            flagged=flagged.mean(),
            top_belief=np.exp(log_beliefs[is_top]).mean(),
            top_spam=is_spam[is_top].mean(),
        )


def replay(bench: Bench) -> None:
    if bench.data is None:
        remark("replay: skipped, since it needs YelpZip; give --data.")
        return
    # Within a product and a day, the file's order gives the label away.
    reviews = read_reviews(bench).sample(fraction=1, shuffle=True, seed=0)
    reviews = reviews.sort("time", maintain_order=True)
    real = Replay(bench, reviews)
    plain = _shown("SpEagle", real.measure(*real.run(decides=False)))
    decided = _shown("SpEagle with decisions", real.measure(*real.run(decides=True)))
    _check(bench, "Decisions: catch, times SpEagle's", decided.caught / plain.caught, least=1.15)
    _check(bench, "Decisions: later spam caught", decided.later_caught, least=0.15)

    detector = real.tune()
    assert detector is not None, "tune recommends nothing"
    tuned = _shown(
        "Tuned, with decisions", real.measure(*real.run(decides=True, detector=detector))
    )
    _check(bench, "Tuned: catch, times SpEagle's", tuned.caught / plain.caught, least=1.3)
    _check(bench, "Tuned: later spam caught", tuned.later_caught, least=0.2)
    _check(bench, "Tuned: flagged", tuned.flagged, least=0.085, most=0.115)
    error = abs(tuned.top_belief - tuned.top_spam)
    _check(bench, "Tuned: the top tenth's mean belief, off the truth by", error, most=0.1)

    shuffled = Replay(bench, reviews.with_columns(pl.col("label").shuffle(0)))
    _check(bench, "Shuffled: detectors that tune recommends", bool(shuffled.tune()), most=0)
    for name, file, unshuffled in (("SpEagle", None, plain), ("Tuned", detector, tuned)):
        judgements = shuffled.run(decides=True, detector=file)
        # Were a review's own decision to reach its judgement, this would show it.
        caught = shuffled.measure(*judgements).caught
        _check(bench, f"Shuffled, {name}: shuffled labels caught", caught, most=_MOST_BY_CHANCE)
        caught = real.measure(*judgements).caught
        _check(bench, f"Shuffled, {name}: real spam caught", caught, most=unshuffled.caught)


def _shown(name: str, result: Result) -> Result:
    row(
        f"Replay: {name}",
        f"catches {result.caught:.1%}",
        f"later spam {result.later_caught:.1%}",
        f"AUC {result.auc:.3f}",
        f"flags {result.flagged:.1%}",
        f"top tenth: belief {result.top_belief:.1%}, spam {result.top_spam:.1%}",
    )
    return result


def _check(
    bench: Bench, work: str, value: float, *, least: float | None = None, most: float | None = None
) -> None:
    bounds = {"at least": least, "at most": most}
    target = ", ".join(f"{words} {at:.3g}" for words, at in bounds.items() if at is not None)
    is_met = (least is None or value >= least) and (most is None or value <= most)
    bench.check(work, f"{value:.3g}", target, is_met=is_met)
