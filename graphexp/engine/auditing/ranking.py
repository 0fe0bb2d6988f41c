"""How well the spam belief ranks the reviews, and what other thresholds would do."""

import math

import numpy as np

from graphexp.engine.auditing.dimensions import Dimension
from graphexp.engine.auditing.facts import Facts
from graphexp.engine.auditing.groups import label, plain_group
from graphexp.engine.model.arrays import Floats
from graphexp.engine.model.threshold import log_cutoff
from graphexp.v1 import audit_pb2 as pb

_SHARES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8)


class Ranking:
    def __init__(self, facts: Facts, degrees: Dimension) -> None:
        self._degrees = degrees
        cells = (degrees.codes * 3 + facts.labels + 1).astype(np.uint8)
        ends = np.cumsum(np.bincount(cells, minlength=3 * len(degrees.names)))
        grouped = facts.log_beliefs.take(np.argsort(cells, kind="stable"))
        # By degree group, and within it: unlabelled, genuine, spam.
        self._cells = [np.sort(part) for part in np.split(grouped, ends[:-1])]
        self._all = np.sort(facts.log_beliefs)

    def quality(self) -> dict[str, float]:
        """The AUC and the average precision, where there are both kinds of label."""
        genuine, spam = (np.sort(np.concatenate(self._cells[at::3])) for at in (1, 2))
        if not (len(genuine) and len(spam)):
            return {}
        below, up_to = (np.searchsorted(genuine, spam, side) for side in ("left", "right"))
        caught = len(spam) - np.searchsorted(spam, spam)
        return {
            "auc": float((below + up_to).sum() / (2 * len(genuine) * len(spam))),
            "average_precision": round(
                float((caught / (caught + len(genuine) - below)).mean()), 12
            ),
        }

    def by_threshold(self, chosen: float) -> list[pb.ThresholdPoint]:
        if not len(self._all):
            return []
        levels = {math.exp(self._all[-math.ceil(share * len(self._all))]) for share in _SHARES}
        levels = {level for level in levels if not math.isclose(level, chosen)} | {chosen}
        return [self._point(level) for level in sorted(levels, reverse=True)]

    def _point(self, threshold: float) -> pb.ThresholdPoint:
        counts = np.array([_split(cell, log_cutoff(threshold)) for cell in self._cells]).reshape(
            -1, 6
        )
        return pb.ThresholdPoint(
            threshold=threshold,
            overall=plain_group(counts.sum(axis=0), name="all"),
            by_reviewer_degree=[
                plain_group(row, **label(self._degrees, code)) for code, row in enumerate(counts)
            ],
        )


def _split(ordered: Floats, cutoff: float) -> tuple[int, int]:
    passed = int(np.searchsorted(ordered, cutoff))
    return passed, len(ordered) - passed
