"""The test on later reviews: fit on the past alone, and judge each review as it arrives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from graphexp.common.formatting import format_percent
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS
from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.threshold import Thresholds, cut_for_count, top_threshold
from graphexp.engine.features.definitions import hindsight
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.outputs.tuning.report import CURRENT, LaterResult, LaterTest
from graphexp.tuning.candidates import Candidate
from graphexp.tuning.corpus import Corpus
from graphexp.tuning.current import Current
from graphexp.tuning.features import Feature
from graphexp.tuning.measuring import Judge, Measurement
from graphexp.tuning.modelling import fit_model
from graphexp.tuning.sufficiency import group_shortage, overall_shortage
from graphexp.tuning.timeline import Timeline


class NoLaterTestError(Exception):
    """Its text is a sentence on why the data allow no such test."""


def measure_on_later_reviews(
    corpus: Corpus,
    current: Current,
    chosen: Mapping[str, Candidate],
    features: Sequence[Feature],
    scratch: Path,
    progress: Callable[[str], None],
) -> tuple[LaterTest, str]:
    """Fits the choices again on the earlier reviews, and measures them on the later ones.

    It also returns a sentence on how well their beliefs were calibrated there.
    """
    if corpus.days is None:
        raise NoLaterTestError("The reviews have no times.")
    timeline = Timeline(corpus, scratch)
    past, tested = timeline.past, timeline.is_later & corpus.labels.held_out
    _check_can_test(corpus, current, past, tested, chosen)
    if any(feature.name not in past.evidence.learnable[feature.kind] for feature in features):
        raise NoLaterTestError("The earlier reviews lack a feature that the later ones have.")
    progress("Learning the priors from the earlier reviews")
    model = fit_model(past, features)
    progress("Replaying the later reviews")
    arrivals = timeline.replay(model.detector)
    judge = Judge(corpus, tested, degrees_on_arrival=arrivals.degrees)

    if current.flagging.has_own_verdicts:
        before, as_set = judge.measure(current.scores, current.flagged), current.flagged
    else:
        progress("Replaying the later reviews under the current detector")
        detector = _as_of_the_past(current, past)
        log_beliefs = timeline.replay(detector).log_beliefs
        margins = detector.thresholds.margins(log_beliefs, arrivals.degrees)
        cut = top_threshold(margins[tested], current.share)
        before, as_set = judge.measure(log_beliefs, margins >= cut), margins >= 0

    def result(name: str, measured: Measurement, as_set: Flags) -> LaterResult:
        differences = judge.differences(measured, before)
        return LaterResult(name, measured.figures, differences, float(as_set[tested].mean()))

    results = [result(CURRENT, before, as_set)]
    everything, flag_count = np.ones(len(past), np.bool_), round(current.flagged.mean() * len(past))
    for goal, candidate in chosen.items():
        refitted = replace(candidate, corpus=past, model=model)
        thresholds = refitted.thresholds_on_arrival(everything, flag_count)
        margins = thresholds.margins(arrivals.log_beliefs, arrivals.degrees)
        flagged = margins >= cut_for_count(margins[tested], before.figures.flags)
        results.append(result(goal, judge.measure(arrivals.log_beliefs, flagged), margins >= 0))
    later = LaterTest(after=timeline.last_past_time, reviews=int(tested.sum()), results=results)
    return later, _calibration(corpus, arrivals.log_beliefs, tested)


def _as_of_the_past(current: Current, past: Corpus) -> Detector:
    """Returns the current detector, for which the later reviews are then new ones."""
    detector = current.snapshot.detector.for_new_tables()
    if not detector.is_tuned:
        threshold = top_threshold(np.exp(past.log_beliefs(detector)), current.share)
        return replace(detector, thresholds=Thresholds.single(threshold))
    if detector.prior is None:
        return detector
    terms = tuple(
        replace(term, edges=(), added=term.added[-1:]) if term.feature == hindsight.name else term
        for term in detector.prior.terms
    )
    return replace(detector, prior=replace(detector.prior, terms=terms))


def _calibration(corpus: Corpus, log_beliefs: Floats, tested: Flags) -> str:
    labels = corpus.labels
    rows = np.flatnonzero(tested & labels.labelled)
    rows = rows[np.argsort(-log_beliefs[rows], kind="stable")]
    weights = labels.weights[rows]
    weights = weights * (weights.cumsum() - weights < weights.sum() / 10)
    belief, truth = (
        format_percent(float(np.average(each[rows], weights=weights)))
        for each in (np.exp(log_beliefs), labels.is_spam)
    )
    return (
        "The learned belief is a chance of spam. In the top tenth of the later reviews, its mean "
        f"on arrival is {belief}, and {truth} are spam."
    )


def _check_can_test(
    corpus: Corpus, current: Current, past: Corpus, tested: Flags, chosen: Mapping[str, Candidate]
) -> None:
    shortage = overall_shortage(past)
    if any(candidate.by_group for candidate in chosen.values()):
        shortage = shortage or group_shortage(past)
    if shortage or past.days is None:
        raise NoLaterTestError("The earlier reviews have too few labels to fit on.")
    is_spam = corpus.labels.is_spam[tested & corpus.labels.labelled]
    if min(is_spam.sum(), (~is_spam).sum()) < MIN_REVIEWS:
        raise NoLaterTestError(
            f"It takes {MIN_REVIEWS} spam labels and as many genuine ones among the held-out "
            "accounts' reviews of the last quarter."
        )
    if any((matrix == 0).any() for matrix in current.snapshot.detector.potentials.values()):
        raise NoLaterTestError("A potential has a zero in it, so the graph cannot be live.")
