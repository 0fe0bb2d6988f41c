"""Labels the labelling queue's sample from a known truth."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.audit.running.window import RunningAudit, WindowJournal
from graphexp.engine.audit.sampling import Found, draw_sample
from graphexp.engine.audit.statistics.estimator import MISS_RATE
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live import journal, label_records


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


def audit_of(records, **others):
    """The running audit of a journal that was published at once."""
    end = 1 << 40
    return RunningAudit(WindowJournal(end, records, np.array([end]), np.zeros(1), **others))


def found_in_queue(truth, drawn, count):
    """What each stratum shows once the first `count` reviews of the queue are labelled."""
    rows, codes = drawn.rows[:count], drawn.codes[:count]
    return [
        Found(int((codes == code).sum()), int(truth.spam[rows[codes == code]].sum()))
        for code in range(len(drawn.strata))
    ]


def running_share(truth, drawn, count):
    """The running audit's miss rate at that point."""
    size, known = len(truth.spam), np.flatnonzero(truth.is_known)
    reviews = np.zeros(size, journal.RECORD)
    reviews["review"] = reviews["reviewer"] = reviews["product"] = np.arange(size)
    reviews["position"], reviews["flagged"] = 1, truth.flagged
    reviews["degree"] = reviews["written"] = truth.degrees
    labelled = np.append(known, drawn.rows[:count])
    labels = np.zeros(len(labelled), label_records.RECORD)
    labels["review"], labels["spam"], labels["position"] = labelled, truth.spam[labelled], 1
    sampled, sizes = labels[len(known) :], np.array([each.unlabelled for each in drawn.strata])
    sampled["position"], sampled["sampled"], sampled["source"] = 2, True, 1
    sampled["through"], sampled["known_through"], sampled["reviews"] = 1, 1, sizes.sum()
    sampled["stratum"], sampled["stratum_reviews"] = drawn.codes[:count], sizes[drawn.codes[:count]]
    records = journal.Journal(reviews.tobytes(), labels.tobytes())
    first, _current = audit_of(records).judge()
    misses = first.populations[MISS_RATE]
    return misses.share(misses.whole)
