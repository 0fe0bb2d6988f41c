"""Picks the targets that deserve a look, and explains them in full."""

import numpy as np

from graphexp.common.rating_words import shown_reviews
from graphexp.engine.audit.blockwise import Column, highest_rows, selected
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.explainers import Explainer
from graphexp.engine.inference.network import NO_CLASS
from graphexp.v1 import audit_pb2 as pb

_CASES_PER_REASON = 10


def add_worst_cases(
    report: pb.AuditReport, plan: Plan, reason: str, *, among: Column, severity: Column
) -> None:
    """Explains the most severe of some targets, the worst first.

    Args:
        report: The report to add them to.
        plan: The audit.
        reason: Why these cases are shown, as in `Case.reason`.
        among: (targets,): whether each target is eligible.
        severity: (targets,): higher is worse.
    """
    snapshot = plan.snapshot
    rows = highest_rows(selected(severity, among), _CASES_PER_REASON)
    nodes = selected(plan.targets, among)[rows]
    ids = map(snapshot.index.id_of, nodes.tolist())
    # Without a threshold, each review gets the detector's own for its group of accounts.
    threshold = None if plan.flagging.detector_decides else plan.threshold
    verdicts = plan.flagging.verdicts
    flagged = verdicts.flagged[: len(snapshot.nodes_of())] if verdicts else np.zeros(0, np.bool_)
    explainer = Explainer(snapshot, verdicts=flagged)
    explainer.names_campaigns = False  # Their ids and dismissals are no part of the snapshot.
    explanations = list(explainer.explain_each(ids, plan.options.search, threshold=threshold))
    details = explainer.details_of(explanations)
    for row, explanation in enumerate(explanations):
        label = snapshot.labels[nodes[row]]
        # A case keeps its best tree only, so that the report stays small.
        del explanation.trees[1:]
        explanation.ClearField("by_size")
        explanation.ClearField("combined")
        label_name = "" if label == NO_CLASS else snapshot.classes[label]
        case = report.worst_cases.add(reason=reason, label=label_name, explanation=explanation)
        case.reviews.extend(details[each] for each in shown_reviews([explanation]))
