"""Picks a candidate on the choosing accounts, and lets the held-out ones confirm it or not."""

from collections.abc import Sequence
from typing import NamedTuple

from graphexp.engine.audit.slices.blind_spot import BLIND_SPOT_MIN_GAP
from graphexp.engine.detector.threshold import Thresholds
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.outputs.tuning.report import EVEN, MOST_CAUGHT, Differences, LaterTest
from graphexp.tuning.candidates import Candidate
from graphexp.tuning.measuring import Judge, Measurement

_NEGLIGIBLE_AUC = 0.003
_LEAST_SHARE_OF_FLAGS = 0.9  # With fewer, so many beliefs tie that no threshold will do.


class Trial(NamedTuple):
    """A candidate on one part of the accounts."""

    candidate: Candidate
    thresholds: Thresholds
    measured: Measurement


class Contest:
    """Sets candidates beside the current detector on one part of the accounts."""

    def __init__(self, judge: Judge, current_scores: Floats, current_flagged: Flags) -> None:
        self.judge = judge
        self.current = judge.measure(current_scores, current_flagged)

    def try_out(self, candidate: Candidate) -> Trial:
        """Measures a candidate that flags as many of these accounts' reviews as the current one."""
        thresholds = candidate.thresholds(self.judge.among, self.current.figures.flags)
        measured = self.judge.measure(candidate.log_beliefs, candidate.flagged(thresholds))
        return Trial(candidate, thresholds, measured)

    def is_fair(self, trial: Trial) -> bool:
        """Whether its ties let it have about as many flags."""
        wanted = self.current.figures.flags
        return _LEAST_SHARE_OF_FLAGS * wanted <= trial.measured.figures.flags <= wanted

    def differences(self, trial: Trial) -> Differences:
        return self.judge.differences(trial.measured, self.current)

    def best_of(self, trials: Sequence[Trial]) -> Trial:
        """Returns the one that catches most.

        A near tie goes to the AUC, which is less noisy. One in that too goes to the earlier trial,
        so that chance does not pick more thresholds than are needed.
        """
        leader = max(trials, key=lambda trial: trial.measured.caught.value)

        def is_level_with_leader(trial: Trial) -> bool:
            lead = self.judge.change_in(leader.measured, trial.measured, "caught")
            return lead.value <= lead.standard_error(self.judge.clusters)

        level = list(filter(is_level_with_leader, trials))
        least_auc = max(trial.measured.auc.value for trial in level) - _NEGLIGIBLE_AUC
        return next(trial for trial in level if trial.measured.auc.value >= least_auc)


def objection(goal: str, choosing: Contest, picked: Trial, held_out: Contest, tried: Trial) -> str:
    """Returns why a picked candidate is not recommended, or an empty string if it is."""
    judged = ((choosing.judge, picked), (held_out.judge, tried))
    if not all(judge.beats_chance(trial.measured) for judge, trial in judged):
        return "The best candidate does not flag spam clearly more often than genuine reviews."
    changes = held_out.differences(tried)
    catches_more = changes.spam_caught.low > 0
    if goal != EVEN:
        return (
            "" if catches_more else "No candidate clearly catches more than the current detector."
        )
    if tried.measured.gap is None or changes.gap is None:
        return "The held-out accounts have too little labelled spam to compare the groups."
    if held_out.judge.estimate(tried.measured.gap).low > BLIND_SPOT_MIN_GAP:
        return "The best candidate's miss rates did not stay even on the held-out accounts."
    if changes.gap.high < 0 or catches_more:
        return ""
    return "No candidate with even miss rates clearly narrows the gap, or catches more."


def objection_from_later_reviews(goal: str, later: LaterTest | None) -> str:
    """The same after the test on later reviews. Even miss rates may be worth some catch."""
    if goal != MOST_CAUGHT or later is None:
        return ""
    (result,) = (each for each in later.results if each.name == goal)
    if result.differences.spam_caught.high < 0:
        return "The best candidate catches more in hindsight, but less on later reviews."
    return ""
