"""The fields of an explanation that come from the team's own detectors."""

import math

from graphexp.common.detectors import OWN
from graphexp.engine.explain.encoding.appended import own_verdict_field
from graphexp.engine.live.score_records import NO_VERDICT
from graphexp.engine.live.scores import Scores
from graphexp.v1 import audit_pb2 as pb


def score_fields(
    scores: Scores, review_id: str, node: int, *, own_verdict: int, graph_flags: bool
) -> bytes:
    """Serialise what each detector last said of a review, and the verdict if "own" gives that."""
    added = pb.Explanation()
    for detector, said in scores.last_words(review_id, node):
        score = added.scores.add(detector=detector)
        if not math.isnan(said.score):
            score.score = said.score
        verdict = own_verdict if detector == OWN and said.flagged == NO_VERDICT else said.flagged
        if verdict != NO_VERDICT:
            score.flagged = bool(verdict)
            score.differs = score.flagged != graph_flags
    fields = added.SerializeToString()
    return fields if own_verdict == NO_VERDICT else fields + own_verdict_field(bool(own_verdict))
