"""The test on later reviews: fit on the past alone, and judge each review as it arrives.

The later reviews go through the live graph in the order of their times, so each is scored with the
features and the messages of that moment.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.auditing.populations import MIN_REVIEWS
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.model.arrays import Flags, Floats, Indices
from graphexp.engine.model.detector import Detector
from graphexp.engine.model.threshold import Thresholds
from graphexp.inputs.building.learned_priors import numeric_columns
from graphexp.outputs.tuning.report import CURRENT, LaterResult, LaterTest
from graphexp.tuning.candidates import Candidate, Model, scores_of
from graphexp.tuning.corpus import Corpus
from graphexp.tuning.current import Current
from graphexp.tuning.features import Feature
from graphexp.tuning.fitting import fit_prior
from graphexp.tuning.levels import cut_for_count
from graphexp.tuning.measuring import Judge, Measurement
from graphexp.tuning.sufficiency import group_shortage, overall_shortage
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_PAST_SHARE = 0.75
_EVENTS_PER_BATCH = 8192
_GREATEST_LOG_BELIEF = -1e-300  # This keeps the log-odds of a certain review finite.


class NoLaterTestError(Exception):
    """Its text is a sentence on why the data allow no such test."""


class _Arrivals(NamedTuple):
    """Each array has an entry per review of the corpus, which is 0 for those of the past."""

    log_beliefs: Floats
    degrees: Indices


def measure_on_later_reviews(
    corpus: Corpus,
    current: Current,
    chosen: Mapping[str, Candidate],
    features: Sequence[Feature],
    scratch: Path,
    progress: Callable[[str], None],
) -> LaterTest:
    """Fits the choices again on the earlier reviews, and measures them on the later ones."""
    timeline = _Timeline(corpus, scratch)
    past, tested = timeline.past, timeline.is_later & corpus.labels.held_out
    _check_can_test(corpus, current, past, tested, chosen)
    fit = None
    if any(candidate.scores.prior for candidate in chosen.values()):
        progress("Learning the priors from the earlier reviews")
        fit = fit_prior(past, [each for each in features if each.name in past.features[each.kind]])

    flagged_share = float(current.flagged.mean())
    all_past, past_flags = np.ones(len(past), np.bool_), round(flagged_share * len(past))
    detectors: dict[str, Detector] = {}
    plain = Model(CURRENT, learns_priors=False, potentials=current.snapshot.potentials)
    recipes = {goal: (each.scores.model, each.by_group) for goal, each in chosen.items()}
    if current.snapshot.detector:
        detectors[CURRENT] = current.snapshot.detector
    elif not current.flagging.has_own_verdicts:
        recipes = {CURRENT: (plain, False), **recipes}
    for name, (model, by_group) in recipes.items():
        scores = scores_of(past, model, fit)
        if scores is None:
            raise NoLaterTestError("BP does not converge on the earlier reviews.")
        candidate = Candidate(past, scores, by_group)
        detectors[name] = candidate.detector(name, candidate.thresholds(all_past, past_flags))

    arrivals = {}
    for name, detector in detectors.items():
        progress(f"Replaying the later reviews: {name}")
        arrivals[name] = timeline.replay(detector)
    judge = Judge(corpus, tested, degrees_on_arrival=next(iter(arrivals.values())).degrees)
    flag_count = round(flagged_share * tested.sum())
    measured: dict[str, tuple[Measurement, float]] = {}
    if current.flagging.has_own_verdicts:
        flag_count = int(current.flagged[tested].sum())
        own = judge.measure(current.scores, current.flagged)
        measured[CURRENT] = own, flag_count / tested.sum()
    for name, detector in detectors.items():
        margins = _margins(arrivals[name], detector.thresholds)
        flagged = margins >= cut_for_count(margins[tested], flag_count)
        as_set = float((margins[tested] >= 0).mean())
        measured[name] = judge.measure(arrivals[name].log_beliefs, flagged), as_set
    before, _ = measured[CURRENT]
    results = [
        LaterResult(name, after.figures, judge.differences(after, before), float(flagged_as_set))
        for name, (after, flagged_as_set) in measured.items()
    ]
    return LaterTest(after=timeline.last_past_time, reviews=int(tested.sum()), results=results)


def _check_can_test(
    corpus: Corpus, current: Current, past: Corpus, tested: Flags, chosen: Mapping[str, Candidate]
) -> None:
    shortage = overall_shortage(past)
    if any(candidate.by_group for candidate in chosen.values()):
        shortage = shortage or group_shortage(past)
    if shortage:
        raise NoLaterTestError("The earlier reviews have too few labels to fit on.")
    is_spam = corpus.labels.is_spam[tested & corpus.labels.labelled]
    if min(is_spam.sum(), (~is_spam).sum()) < MIN_REVIEWS:
        raise NoLaterTestError(
            f"It takes {MIN_REVIEWS} spam labels and as many genuine ones among the held-out "
            "accounts' reviews of the last quarter."
        )
    if any((matrix == 0).any() for matrix in current.snapshot.potentials.values()):
        raise NoLaterTestError("A potential has a zero in it, so the graph cannot be live.")


def _margins(arrivals: _Arrivals, thresholds: Thresholds) -> Floats:
    """Returns by how much each review's log-odds exceed its threshold's."""

    def log_odds(log_probabilities: Floats) -> Floats:
        clipped = log_probabilities.clip(max=_GREATEST_LOG_BELIEF)
        return clipped - np.log(-np.expm1(clipped))

    return log_odds(arrivals.log_beliefs) - log_odds(thresholds.log_cutoffs(arrivals.degrees))


class _Timeline:
    """A corpus, cut in two by time. A review without a time belongs to the past."""

    def __init__(self, corpus: Corpus, scratch: Path) -> None:
        if "time" not in corpus.reviews:
            raise NoLaterTestError("The reviews have no times.")
        self._corpus, self._scratch = corpus, scratch
        times = corpus.reviews["time"]
        dated = times.drop_nulls().sort()
        last_past_time = dated[int(_PAST_SHARE * len(dated))]
        self.last_past_time: str = last_past_time.isoformat()
        self.is_later: Flags = (times > last_past_time).fill_null(False).to_numpy()
        later = np.flatnonzero(self.is_later)
        self._order = later[np.argsort(times.gather(later).to_numpy(), kind="stable")]
        tables = {**corpus.tables, "reviews": corpus.reviews.filter(~self.is_later)}
        self.past = Corpus(tables, corpus.labels.among(~self.is_later), corpus.setup)
        self._replays: list[tuple[Detector, _Arrivals]] = []

    def replay(self, detector: Detector) -> _Arrivals:
        for earlier, arrivals in self._replays:  # Thresholds change no belief.
            if earlier.prior is detector.prior and earlier.potentials is detector.potentials:
                return arrivals
        graph = LiveGraph(self.past.build(detector, self._scratch))
        outcomes = np.concatenate([graph.apply(batch.events).outcomes for batch in self._batches])
        arrivals = _Arrivals(np.zeros(len(self._corpus)), np.zeros(len(self._corpus), np.uint32))
        arrivals.log_beliefs[self._order] = outcomes["log_belief"]
        arrivals.degrees[self._order] = outcomes["reviewer_degree"]
        self._replays.append((detector, arrivals))
        return arrivals

    @cached_property
    def _batches(self) -> list[log_pb2.EventBatch]:
        reviews = self._corpus.reviews
        fields = [pl.col("review_id", "reviewer_id", "product_id"), pl.col("time").dt.epoch("s")]
        fields += [
            pl.col(stored).alias(name)
            for name, stored in (("rating", "rating"), ("prior", "_prior"))
            if stored in reviews
        ]
        own = [pl.col(stored).alias(name) for name, stored in numeric_columns(reviews).items()]
        if own:
            fields.append(pl.struct(column.fill_null(np.nan) for column in own).alias("columns"))
        return [
            log_pb2.EventBatch(
                events=[log_pb2.LoggedEvent(review=pb.NewReview(**row)) for row in rows.to_dicts()]
            )
            for rows in reviews[self._order].select(fields).iter_slices(_EVENTS_PER_BATCH)
        ]
