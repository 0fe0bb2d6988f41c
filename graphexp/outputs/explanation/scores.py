"""What an explanation says of the team's own detectors. It never gives a reason for a verdict."""

from typing import NamedTuple

from graphexp.common.detectors import OWN
from graphexp.common.formatting import join_with_and, printable
from graphexp.v1 import audit_pb2 as pb

HEADING = "What your detectors say"
NOTE = "The rest explains the graph's belief. It is not the reason for what your detectors say."


class ScoreRow(NamedTuple):
    detector: str
    verdict: str
    score: str
    remark: str
    """Empty unless its verdict is not the graph's."""


def score_rows(explanation: pb.Explanation) -> list[ScoreRow]:
    rows = []
    for each in explanation.scores:
        said = "only a score"
        if each.HasField("flagged"):
            said = "flagged" if each.flagged else "not flagged"
        score = f"{each.score:.6g}" if each.HasField("score") else ""
        remark = f"unlike the {_other_side(explanation)}" if each.differs else ""
        rows.append(ScoreRow(printable(each.detector), said, score, remark))
    return rows


def difference_notice(explanation: pb.Explanation) -> str:
    """Names the detectors whose verdict is not the graph's. Empty if `reason` has said it all."""
    is_in_reason = explanation.verdict.from_detector
    differing = [
        each
        for each in explanation.scores
        if each.differs and not (is_in_reason and each.detector == OWN)
    ]
    if not differing:
        return ""
    names = join_with_and([f'"{printable(each.detector)}"' for each in differing])
    is_one, flagged = len(differing) == 1, differing[0].flagged
    if flagged:
        verb = "flags" if is_one else "flag"
    else:
        verb = "does not flag" if is_one else "do not flag"
    subject = f"Your {'detector' if is_one else 'detectors'} {names}"
    return f"{subject} {verb} this review, unlike the {_other_side(explanation)}."


def _other_side(explanation: pb.Explanation) -> str:
    return "decision" if explanation.verdict.decided else "graph"
