"""The parts of a report for a graph other than a review network."""

import numpy as np

from graphexp.common.formatting import format_percent, shorten
from graphexp.engine.auditing.cases import worst_cases
from graphexp.engine.auditing.columns import NODE_DEGREE_COLUMN, label_weights
from graphexp.engine.auditing.dimensions import NODE_DEGREE_STARTS, Degrees, Dimension
from graphexp.engine.auditing.facts import NO_CLASS, predicted_classes
from graphexp.engine.auditing.groups import GroupMaker
from graphexp.engine.auditing.labelling import LABELS, TARGETS, Labelling
from graphexp.engine.auditing.plan import Plan
from graphexp.engine.auditing.populations import MIN_REVIEWS, Population
from graphexp.engine.auditing.uncertainty import Clusters
from graphexp.engine.auditing.verdict_sections import add_groups, add_verdict_sections, outcomes_of
from graphexp.engine.model.arrays import Flags, Indices
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_NODE_BITS = 32


def add_node_sections(report: pb.AuditReport, plan: Plan) -> None:
    """Fills in how often the top class is wrong; and with a positive class, how it is flagged."""
    snapshot, nodes, positive = plan.snapshot, plan.targets, plan.flagging.positive
    labels, log_beliefs = snapshot.labels[nodes], snapshot.log_beliefs[nodes]
    predicted = predicted_classes(log_beliefs)
    report.undecided = int((predicted == NO_CLASS).sum())

    labelled = labels != NO_CLASS
    wrong = labelled & (predicted != labels)
    clusters = Clusters(nodes, _hubs_of(snapshot, nodes))
    # The top class is no verdict, so only the weights that the user gave apply to it.
    labelling = Labelling(np.zeros_like(labelled), labelled, label_weights(snapshot, nodes))
    errors = Population("misclassified", labelled, wrong, clusters, labelling)
    maker = GroupMaker([errors], labelled)
    # NO_CLASS is the number just before the first class.
    classes = Dimension("label", (labels - NO_CLASS).astype(np.int32), ["", *snapshot.classes])
    report.by_class.extend(group for group in maker.by(classes)[1:] if group.targets)

    degrees = [Degrees.of(NODE_DEGREE_COLUMN, snapshot.degrees(nodes), NODE_DEGREE_STARTS)]
    if positive is not None:
        is_positive = np.where(labels == positive, SPAM, GENUINE)
        outcomes = outcomes_of(plan, np.where(labelled, is_positive, labels), clusters)
        add_verdict_sections(report, plan, outcomes, degrees, further_rates=[errors])
        return
    add_groups(report, plan, maker, degrees)
    report.no_gap_reason = "This graph has no misses until a class is named. Give --positive CLASS."
    if labelling.is_weighted:
        report.label_coverage.treatment = labelling.treatment
    elif worst := worst_class(report):
        is_predicted = predicted == snapshot.classes.index(worst.name)
        report.label_coverage.note = _about_coverage(worst.name, is_predicted, labelled)
    log_beliefs_in_label = log_beliefs[np.arange(len(nodes)), labels]
    report.worst_cases.extend(
        worst_cases(plan, "misclassified", among=wrong, severity=-log_beliefs_in_label)
    )


def worst_class(report: pb.AuditReport) -> pb.Group | None:
    """Returns the class that is missed most often, of those with enough labels if any has."""
    well_known = [group for group in report.by_class if group.targets >= MIN_REVIEWS]
    return max(well_known or report.by_class, key=lambda group: group.error_rate, default=None)


def _about_coverage(class_name: str, is_predicted: Flags, labelled: Flags) -> str:
    labelling = Labelling(is_predicted, labelled)
    if labelling.treatment == pb.LABEL_TREATMENT_COUNTED:
        return ""
    others, of_class = labelling.overall[:, LABELS] / labelling.overall[:, TARGETS]
    return (
        f"Labels cover {format_percent(of_class)} of the nodes that are predicted "
        f"{shorten(class_name)} and {format_percent(others)} of the others, so these rates hold "
        "for the labelled nodes alone. An audit with --positive allows for that."
    )


def _hubs_of(snapshot: Snapshot, nodes: Indices) -> Indices:
    """Returns for each node the one with the most edges, among itself and its neighbours.

    Nodes around one hub hear much the same, and so share their errors as a product's reviews do.
    """
    every_node = np.arange(snapshot.node_count, dtype=np.uint32)
    degrees = snapshot.degrees(every_node)
    keys = degrees.astype(np.uint64) << _NODE_BITS | every_node
    linked = np.flatnonzero(degrees)
    if len(linked):
        offsets = snapshot.arrays["offsets"]
        of_neighbours = keys.take(snapshot.arrays["neighbors"][: offsets[snapshot.node_count]])
        highest = np.maximum.reduceat(of_neighbours, offsets.take(linked).astype(np.intp))
        keys[linked] = np.maximum(keys[linked], highest)
    return keys.take(nodes).astype(np.uint32)
