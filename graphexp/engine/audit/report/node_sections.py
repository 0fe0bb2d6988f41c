"""The parts of a report for a graph other than a review network."""

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Derived, count_of
from graphexp.engine.audit.grouping.dimensions import NODE_DEGREE_STARTS, Degrees, Dimension
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.labels.stored_labels import labels_and_sources
from graphexp.engine.audit.rates.groups import GroupMaker
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.report.cases import worst_cases
from graphexp.engine.audit.report.verdict_sections import (
    add_groups,
    add_verdict_sections,
    outcomes_of,
)
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS, UNFLAGGED, Rate
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.own_columns import NODE_DEGREE_COLUMN
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.target_columns import NO_CLASS, predicted_classes
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Indices
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_NODE_BITS = 32
_ERROR_RATE = Rate("misclassified", (UNFLAGGED, UNFLAGGED), classes=(0, 1))


def add_node_sections(report: pb.AuditReport, plan: Plan) -> None:
    """Fills in how often the top class is wrong; and with a positive class, how it is flagged."""
    snapshot, nodes, positive = plan.snapshot, plan.targets, plan.flagging.positive
    labels = scratch.by_blocks(snapshot.labels.take, nodes)
    predicted = scratch.by_blocks(
        lambda block: predicted_classes(snapshot.log_beliefs[block]), nodes
    )
    report.undecided = count_of(Derived(lambda top: top == NO_CLASS, predicted))

    labelled = scratch.by_blocks(lambda label: label != NO_CLASS, labels)
    wrong = scratch.by_blocks(
        lambda top, label: (label != NO_CLASS) & (top != label), predicted, labels
    )
    clusters = Clusters(nodes, _hubs_of(snapshot, nodes))
    labelling = _labelling_of_errors(plan, labelled, wrong)
    errors = Population.of(_ERROR_RATE, labelling, clusters)
    maker = GroupMaker([errors], labelled)
    # NO_CLASS is the number just before the first class.
    class_codes = scratch.by_blocks(lambda label: label.astype(np.int32) - NO_CLASS, labels)
    classes = Dimension("label", class_codes, ["", *snapshot.classes])
    report.by_class.extend(group for group in maker.by(classes)[1:] if group.targets)

    node_degrees = scratch.by_blocks(snapshot.degrees, nodes)
    degrees = [Degrees.of(NODE_DEGREE_COLUMN, node_degrees, NODE_DEGREE_STARTS)]
    if positive is not None:
        outcomes = outcomes_of(plan, clusters)
        add_verdict_sections(report, plan, outcomes, degrees, further_rates=[errors])
        return
    add_groups(report, plan, maker, degrees)
    report.no_gap_reason = "This graph has no misses until a class is named. Give --positive CLASS."
    if labelling.sampled_count:
        report.label_coverage.treatment = labelling.treatment
    elif 0 < (label_count := count_of(labelled)) < len(nodes):
        report.label_coverage.note = (
            f"These rates hold for the labelled nodes alone, which are {label_count:,} of "
            f"{len(nodes):,}. If those are a random sample, say so with --random-labels."
        )
    surprise = Derived(lambda node, label: -snapshot.log_beliefs[node, label], nodes, labels)
    report.worst_cases.extend(worst_cases(plan, "misclassified", among=wrong, severity=surprise))


def worst_class(report: pb.AuditReport) -> pb.Group | None:
    """Returns the class that is missed most often, of those with enough labels if any has."""
    well_known = [group for group in report.by_class if group.targets >= MIN_REVIEWS]
    return max(well_known or report.by_class, key=lambda group: group.error_rate, default=None)


def _labelling_of_errors(plan: Plan, labelled: Flags, wrong: Flags) -> Labelling:
    """The top class is no verdict, so the rates are those of the labelled nodes, by any weights."""
    no_verdicts = scratch.zeros(len(wrong), np.bool_)
    _, sources = labels_and_sources(plan.snapshot, plan.targets, plan.removed, no_verdicts)
    classes = scratch.by_blocks(
        lambda has_label, is_wrong: np.where(has_label, is_wrong, NO_CLASS).astype(np.int16),
        labelled,
        wrong,
    )
    # The nodes without a label get a period of their own, which no label covers.
    return Labelling(
        no_verdicts, classes, sources._replace(periods=Derived(np.logical_not, labelled))
    )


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
