"""The parts of a report for a graph other than a review network: wrong predictions by degree."""

from typing import Any

import numpy as np

from graphexp.engine.auditing.cases import worst_cases
from graphexp.engine.auditing.dimensions import NODE_DEGREE_STARTS, by_degree
from graphexp.engine.auditing.facts import NO_CLASS, predicted_classes
from graphexp.engine.auditing.groups import naming_fields
from graphexp.engine.auditing.plan import Plan
from graphexp.engine.auditing.resampling import BlockCounter, share_with_interval
from graphexp.engine.model.arrays import Ints
from graphexp.v1 import audit_pb2 as pb

_OUTCOME_COUNT = 3
_UNLABELLED, _RIGHT, _WRONG = range(_OUTCOME_COUNT)


def add_node_sections(report: pb.AuditReport, plan: Plan) -> None:
    """Fills in how often the top class is wrong, overall and by degree, and the worst cases."""
    snapshot, nodes = plan.snapshot, plan.targets
    labels, log_beliefs = snapshot.labels[nodes], snapshot.log_beliefs[nodes]
    predicted = predicted_classes(log_beliefs)
    report.undecided = int((predicted == NO_CLASS).sum())

    labelled = labels != NO_CLASS
    wrong = labelled & (predicted != labels)
    outcomes = np.select([wrong, labelled], [_WRONG, _RIGHT], _UNLABELLED)
    degrees = by_degree("degree", snapshot.degrees(nodes), NODE_DEGREE_STARTS)
    counts = BlockCounter(outcomes, _OUTCOME_COUNT, nodes).count(degrees.codes, len(degrees.names))
    report.overall.CopyFrom(_node_group(counts.sum(axis=0), name="all"))
    for code, group_counts in enumerate(counts):
        report.by_degree.append(_node_group(group_counts, **naming_fields(degrees, code)))

    log_beliefs_in_label = log_beliefs[np.arange(len(nodes)), labels]
    report.worst_cases.extend(
        worst_cases(plan, "misclassified", among=wrong, severity=-log_beliefs_in_label)
    )


def _node_group(counts: Ints, **naming: Any) -> pb.Group:
    """Returns one group, from counts of shape (outcomes, blocks) and its `naming_fields`."""
    errors = share_with_interval(counts[_WRONG], counts[_RIGHT] + counts[_WRONG])
    unlabelled = int(counts[_UNLABELLED].sum())
    group = pb.Group(
        targets=unlabelled + errors.total,
        unlabelled=unlabelled,
        misclassified=errors.count,
        **naming,
    )
    if errors.total:
        group.error_rate = errors.rate
        group.error_interval.CopyFrom(errors.interval)
    return group
