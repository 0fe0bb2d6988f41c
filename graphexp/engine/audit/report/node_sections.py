"""The parts of a report for a graph other than a review network."""

import numpy as np
from numpy.typing import NDArray

from graphexp.common.nouns import Nouns
from graphexp.engine.audit.blockwise import Derived, count_of, sums_by_group
from graphexp.engine.audit.grouping.dimensions import Dimension, by_degree
from graphexp.engine.audit.labels.coverage_notes import coverage_of_predictions
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.stored_labels import labels_and_sources
from graphexp.engine.audit.rates.groups import groups_by
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.report.cases import add_worst_cases
from graphexp.engine.audit.report.verdict_sections import add_groups, add_verdict_sections
from graphexp.engine.audit.statistics.estimator import UNFLAGGED, Rate
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.flagging import predicted_classes
from graphexp.engine.audit.targets.own_columns import NODE_DEGREE_COLUMN
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.target_columns import degrees_of, labelling_of
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Indices, Ints
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_NODE_BITS = 32
_RIGHT, _WRONG = range(2)
_ERROR_RATE = Rate("misclassified", (UNFLAGGED, UNFLAGGED), (_RIGHT, _WRONG))


def add_node_sections(report: pb.AuditReport, plan: Plan) -> None:
    """Fills in how often the top class is wrong; and with a positive class, how it is flagged."""
    snapshot, nodes = plan.snapshot, plan.targets
    labels = scratch.by_blocks(snapshot.labels.take, nodes)
    predicted = scratch.by_blocks(
        lambda block: predicted_classes(snapshot.log_beliefs[block]), nodes
    )
    report.undecided = count_of(Derived(lambda top: top == NO_CLASS, predicted))

    clusters = Clusters(nodes, _hubs_of(snapshot, nodes))
    of_errors = _labelling_of_errors(plan, labels, predicted)
    errors, labelled = Population(_ERROR_RATE, of_errors, clusters), of_errors.labelled
    # NO_CLASS is the number just before the first class.
    class_codes = scratch.by_blocks(lambda label: label.astype(np.int32) - NO_CLASS, labels)
    classes = Dimension("label", class_codes, ["", *snapshot.classes])
    within_classes = Population(_ERROR_RATE, of_errors.with_fixed_weights(), clusters)
    _, *by_class = groups_by(classes, [within_classes], labelled)
    report.by_class.extend(group for group in by_class if group.targets)

    degrees = [by_degree(NODE_DEGREE_COLUMN, degrees_of(plan, NODE_DEGREE_COLUMN))]
    if plan.flagging.positive is not None:
        add_verdict_sections(report, plan, labelling_of(plan), clusters, degrees, [errors])
        return
    add_groups(report, plan, [errors], labelled, degrees)
    report.no_gap_reason = "This graph has no misses until a class is named. Give --positive CLASS."
    if of_errors.label_count:
        report.label_coverage.CopyFrom(coverage_of_predictions(of_errors, Nouns.of_report(report)))
    wrong = of_errors.having(_WRONG, flagged=False)
    surprise = Derived(lambda node, label: -snapshot.log_beliefs[node, label], nodes, labels)
    add_worst_cases(report, plan, "misclassified", among=wrong, severity=surprise)


def _labelling_of_errors(plan: Plan, labels: NDArray[np.int16], predicted: Ints) -> Labelling:
    """Returns a labelling without flags, whose labels say whether the top class is wrong.

    What a label stands for still follows the verdicts, since a team picks what to label by them.
    Without a positive class, every prediction but the commonest counts as a flag.
    """
    if plan.flagging.positive is None:
        codes = Derived(lambda top: top - NO_CLASS, predicted)
        commonest = sums_by_group(codes, 1 + len(plan.snapshot.classes))[1:].argmax()
        verdicts = scratch.by_blocks(lambda top: (top != commonest) & (top != NO_CLASS), predicted)
    else:
        verdicts = scratch.by_blocks(plan.flagging.are_flagged, plan.targets)
    _, sources = labels_and_sources(plan.snapshot, plan.targets, plan.removed, verdicts)

    def right_or_wrong(label: NDArray[np.int16], top: Ints) -> NDArray[np.int16]:
        outcome = np.where(label == top, _RIGHT, _WRONG)
        return np.where(label == NO_CLASS, NO_CLASS, outcome).astype(np.int16)

    errors = scratch.by_blocks(right_or_wrong, labels, predicted)
    return Labelling(scratch.zeros(len(labels), np.bool_), errors, sources)


def _hubs_of(snapshot: Snapshot, nodes: Indices) -> Indices:
    """Returns for each node the one with the most edges, among itself and its neighbours.

    Nodes around one hub hear much the same, and so share their errors as a product's reviews do.
    """
    offsets = snapshot.arrays["offsets"][: snapshot.node_count + 1]

    def keys_of(some: Indices) -> NDArray[np.integer]:
        return snapshot.degrees(some).astype(np.uint64) << _NODE_BITS | some

    highest = scratch.by_blocks(keys_of, snapshot.scored_nodes())
    # The blocks are of slots, since a single hub can have more neighbours than a block has rows.
    for slots in scratch.blocks(int(offsets[-1])):
        ends = np.array([slots.start, slots.stop - 1], offsets.dtype)
        first, last = offsets.searchsorted(ends, side="right") - 1
        slots_of_each = np.diff(offsets[first : last + 2].clip(slots.start, slots.stop))
        owners = np.repeat(np.arange(first, last + 1), slots_of_each)
        np.maximum.at(highest, owners, keys_of(snapshot.arrays["neighbors"][slots]))
    return scratch.by_blocks(lambda block: highest.take(block).astype(np.uint32), nodes)
