"""Picks the targets that deserve a look, and explains them in full."""

import numpy as np

from graphexp.engine.audit.blockwise import Column
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.target_columns import NO_CLASS
from graphexp.engine.explainers import explain_each
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Ints
from graphexp.v1 import audit_pb2 as pb

_CASES_PER_REASON = 10


def worst_cases(plan: Plan, reason: str, *, among: Column, severity: Column) -> list[pb.Case]:
    """Explains the most severe of some targets, the worst first.

    Args:
        plan: The audit.
        reason: Why these cases are shown, as in `Case.reason`.
        among: (targets,): whether each target is eligible.
        severity: (targets,): higher is worse.
    """
    snapshot = plan.snapshot
    nodes = plan.targets[_most_severe_rows(among, severity)]
    ids = map(snapshot.index.id_of, nodes.tolist())
    # Without a threshold, each review gets the detector's own for its group of accounts.
    threshold = None if plan.flagging.detector_decides else plan.threshold
    explanations = explain_each(snapshot, ids, plan.options.search, threshold=threshold)
    cases = []
    for row, explanation in enumerate(explanations):
        if plan.flagging.score_decides:  # The audit's threshold need not be the snapshot's.
            explanation.verdict.flagged = plan.flagging.are_flagged(nodes[row : row + 1]).item()
        label = snapshot.labels[nodes[row]]
        # A case keeps its best tree only, so that the report stays small.
        del explanation.trees[1:]
        explanation.ClearField("by_size")
        explanation.ClearField("combined")
        label_name = "" if label == NO_CLASS else snapshot.classes[label]
        cases.append(pb.Case(reason=reason, label=label_name, explanation=explanation))
    return cases


def _most_severe_rows(among: Column, severity: Column) -> Ints:
    """Of rows that tie, the earliest win."""
    worst = np.zeros(0, np.int64)
    for block in scratch.blocks(len(among)):
        rows = block.start + np.flatnonzero(among[block])
        if len(rows) > _CASES_PER_REASON:  # Only the block's worst rows need sorting.
            values = severity[rows]
            rows = rows[values >= np.partition(values, -_CASES_PER_REASON)[-_CASES_PER_REASON]]
        rows = np.concatenate([worst, rows])
        worst = rows[np.argsort(-severity[rows], kind="stable")[:_CASES_PER_REASON]]
    return worst
