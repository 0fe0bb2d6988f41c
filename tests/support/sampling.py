"""Labels the labelling queue's sample from a known truth."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.auditing.facts import NO_CLASS
from graphexp.engine.auditing.populations import Population
from graphexp.engine.auditing.running import latest_facts, outcomes_by_verdict
from graphexp.engine.auditing.sampling import Found, draw_sample, label_weight
from graphexp.engine.live import journal


class Truth(NamedTuple):
    flagged: np.ndarray
    degrees: np.ndarray
    spam: np.ndarray
    is_known: np.ndarray
    """Whether the review has its label before the draw."""

    @property
    def miss_rate(self):
        return (self.spam & ~self.flagged).sum() / self.spam.sum()

    def draw(self, rng):
        labels = np.where(self.is_known, self.spam, NO_CLASS).astype(np.int16)
        return draw_sample(self.flagged, self.degrees, labels, rng)


class Labelled(NamedTuple):
    found: list[Found]
    weights: np.ndarray
    """Of each review's label; 0 without one."""


def labelled_queue(truth, drawn, count):
    """What there is once the first `count` reviews of the queue are labelled."""
    found, weights = [], truth.is_known.astype(float)
    for code, stratum in enumerate(drawn.strata):
        rows = drawn.rows[:count][drawn.codes[:count] == code]
        found.append(Found(len(rows), int(truth.spam[rows].sum())))
        if len(rows):
            weights[rows] = label_weight(stratum, len(rows))
    return Labelled(found, weights)


def running_share(truth, weights):
    """The running audit's miss rate, if the reviews arrived with labels of these weights."""
    records = np.zeros(len(weights), journal.RECORD)
    records["kind"] = journal.ARRIVAL
    records["review"] = records["reviewer"] = np.arange(len(weights))
    records["degree"], records["flagged"] = truth.degrees, truth.flagged
    records["spam"], records["weight"] = truth.spam, weights
    first, _current = outcomes_by_verdict(latest_facts(records.tobytes()))
    misses = Population.of_misses(first)
    return misses.share(misses.whole)
