"""The test on later reviews: fit on the past alone, and judge each review as it arrives."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS
from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.threshold import Thresholds, log_odds, top_threshold
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.outputs.tuning.report import CURRENT, LaterResult, LaterTest
from graphexp.tuning.candidates import Candidate, Model, scores_of
from graphexp.tuning.corpus import Corpus
from graphexp.tuning.current import Current
from graphexp.tuning.features import Feature
from graphexp.tuning.fitting import Fit, fit_prior
from graphexp.tuning.measuring import Judge, Measurement
from graphexp.tuning.sufficiency import group_shortage, overall_shortage
from graphexp.tuning.thresholds import cut_for_count
from graphexp.tuning.timeline import Arrivals, Timeline


class NoLaterTestError(Exception):
    """Its text is a sentence on why the data allow no such test."""


def measure_on_later_reviews(
    corpus: Corpus,
    current: Current,
    chosen: Mapping[str, Candidate],
    features: Sequence[Feature],
    scratch: Path,
    progress: Callable[[str], None],
) -> LaterTest:
    """Fits the choices again on the earlier reviews, and measures them on the later ones."""
    if "time" not in corpus.reviews:
        raise NoLaterTestError("The reviews have no times.")
    timeline = Timeline(corpus, scratch)
    past, tested = timeline.past, timeline.is_later & corpus.labels.held_out
    _check_can_test(corpus, current, past, tested, chosen)
    fit = None
    if any(candidate.scores.prior for candidate in chosen.values()):
        if any(feature.name not in past.evidence.learnable[feature.kind] for feature in features):
            raise NoLaterTestError("The earlier reviews lack a feature that the later ones have.")
        progress("Learning the priors from the earlier reviews")
        fit = fit_prior(past, features)

    detectors = _detectors_of_the_past(past, current, chosen, fit)
    arrivals = {}
    for name, detector in detectors.items():
        progress(f"Replaying the later reviews: {name}")
        arrivals[name] = timeline.replay(detector)
    margins = {name: _margins(arrivals[name], detectors[name].thresholds) for name in detectors}
    judge = Judge(corpus, tested, degrees_on_arrival=next(iter(arrivals.values())).degrees)

    if current.flagging.has_own_verdicts:
        before, as_set = judge.measure(current.scores, current.flagged), current.flagged
    else:
        cut = top_threshold(margins[CURRENT][tested], float(current.flagged.mean()))
        before = judge.measure(arrivals[CURRENT].log_beliefs, margins[CURRENT] >= cut)
        as_set = margins[CURRENT] >= 0

    def result(name: str, measured: Measurement, as_set: Flags) -> LaterResult:
        differences = judge.differences(measured, before)
        return LaterResult(name, measured.figures, differences, float(as_set[tested].mean()))

    results = [result(CURRENT, before, as_set)]
    for goal in chosen:
        flagged = margins[goal] >= cut_for_count(margins[goal][tested], before.figures.flags)
        after = judge.measure(arrivals[goal].log_beliefs, flagged)
        results.append(result(goal, after, as_set=margins[goal] >= 0))
    return LaterTest(after=timeline.last_past_time, reviews=int(tested.sum()), results=results)


def _detectors_of_the_past(
    past: Corpus, current: Current, chosen: Mapping[str, Candidate], fit: Fit | None
) -> dict[str, Detector]:
    """Returns the choices as the past alone would set them, and the current one if it is ours."""
    recipes = {goal: (each.scores.model, each.by_group) for goal, each in chosen.items()}
    detectors = {}
    if current.snapshot.detector.is_tuned:
        detectors[CURRENT] = current.snapshot.detector
    elif not current.flagging.has_own_verdicts:
        plain = Model(CURRENT, learns_priors=False, potentials=current.snapshot.detector.potentials)
        recipes = {CURRENT: (plain, False), **recipes}
    everything, flag_count = np.ones(len(past), np.bool_), round(current.flagged.mean() * len(past))
    for name, (model, by_group) in recipes.items():
        scores = scores_of(past, model, fit)
        if scores is None:
            raise NoLaterTestError("BP does not converge on the earlier reviews.")
        candidate = Candidate(past, scores, by_group)
        detectors[name] = candidate.detector(name, candidate.thresholds(everything, flag_count))
    return detectors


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
    if any((matrix == 0).any() for matrix in current.snapshot.detector.potentials.values()):
        raise NoLaterTestError("A potential has a zero in it, so the graph cannot be live.")


def _margins(arrivals: Arrivals, thresholds: Thresholds) -> Floats:
    """Returns by how much each review's log-odds exceed its threshold's."""
    return log_odds(arrivals.log_beliefs) - log_odds(thresholds.log_cutoffs(arrivals.degrees))
