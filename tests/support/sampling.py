"""Labels the labelling queue's sample from a known truth."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.audit.running.window import RunningAudit, WindowJournal
from graphexp.engine.audit.sampling import Found, draw_disagreements, draw_sample
from graphexp.engine.audit.statistics.estimator import MISS_RATE
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live import journal, label_records, score_records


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


class Rivals(NamedTuple):
    """Two made-up detectors that share much of their noise. The fields start as in `Truth`."""

    flagged: np.ndarray
    degrees: np.ndarray
    spam: np.ndarray
    is_known: np.ndarray
    other: np.ndarray
    is_scored: np.ndarray

    @classmethod
    def made_up(
        cls, *, size, skills=(1.6, 1.0), shares=(0.1, 0.1), spam_share=0.13, known=0, unscored=0
    ):
        """`known` is the share of the other one's flags that moderators have labelled."""
        rng = np.random.default_rng(0)
        spam, shared = rng.random(size) < spam_share, rng.normal(size=size)
        scores = [skill * spam + 0.8 * shared + 0.6 * rng.normal(size=size) for skill in skills]
        flagged, other = (
            each > np.quantile(each, 1 - share) for each, share in zip(scores, shares, strict=True)
        )
        is_known = other & (rng.random(size) < np.where(spam, known, known**2))
        is_scored = rng.random(size) >= np.where(spam, 2 * unscored, unscored)
        degrees = rng.choice(np.array([1, 1, 2, 4, 8, 20], np.uint32), size)
        return cls(flagged & is_scored, degrees, spam, is_known, other, is_scored)

    @property
    def spam_caught(self):
        """By the first, less that by the other."""
        return int(self.flagged[self.spam].sum()) - int(self.other[self.spam].sum())

    def draw(self, rng):
        return Truth(*self[:4]).draw(rng)

    def draw_disagreements(self, rng):
        labels = np.where(self.is_known, self.spam, NO_CLASS).astype(np.int16)
        return draw_disagreements(self.flagged, self.flagged != self.other, labels, rng)

    def score_records(self):
        records = np.zeros(len(self.spam), score_records.RECORD)
        records["review"], records["flagged"] = np.arange(len(records)), self.flagged
        records["position"], records["score"] = 1, np.nan
        return records[self.is_scored].tobytes()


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


def reviews_of(flagged, degrees):
    """The journal's records of reviews that arrive at position 1, and whose digests count up."""
    reviews = np.zeros(len(flagged), journal.RECORD)
    reviews["review"] = reviews["reviewer"] = reviews["product"] = np.arange(len(flagged))
    reviews["position"], reviews["flagged"] = 1, flagged
    reviews["degree"] = reviews["written"] = degrees
    return reviews.tobytes()


def drawn_records(truth, drawn, count, *, source=1, sampled=True):
    """The journal's records of the known labels, and of the first `count` of the queue."""
    known = np.flatnonzero(truth.is_known)
    labelled = np.append(known, drawn.rows[:count])
    labels = np.zeros(len(labelled), label_records.RECORD)
    labels["review"], labels["spam"], labels["position"] = labelled, truth.spam[labelled], 1
    answers, sizes = labels[len(known) :], np.array([each.unlabelled for each in drawn.strata])
    answers["position"], answers["sampled"], answers["source"] = 2, sampled, source
    answers["through"], answers["known_through"], answers["reviews"] = 1, 1, sizes.sum()
    answers["stratum"], answers["stratum_reviews"] = drawn.codes[:count], sizes[drawn.codes[:count]]
    return labels.tobytes()


def running_share(truth, drawn, count):
    """The running audit's miss rate at that point."""
    reviews = reviews_of(truth.flagged, truth.degrees)
    records = journal.Journal(reviews, drawn_records(truth, drawn, count))
    first, _current = audit_of(records).judge()
    misses = first.populations[MISS_RATE]
    return misses.share(misses.whole)
