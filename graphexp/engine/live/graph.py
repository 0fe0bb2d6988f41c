"""A snapshot with the events since, in one process."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.decisions.table import DecisionRow
from graphexp.engine.explain.encoding.descriptions import NodeDescriptions, describe_nodes
from graphexp.engine.graph.arrays import Indices, Ints, read_only
from graphexp.engine.graph.view import Graph
from graphexp.engine.live import journal, label_records
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.campaigns import LiveCampaigns
from graphexp.engine.live.label_records import LabelRecord
from graphexp.engine.live.overlay import apply
from graphexp.engine.live.overlay.apply import Events
from graphexp.engine.live.overlay.baseline import read_baseline
from graphexp.engine.live.overlay.memory import OverlayMemory
from graphexp.engine.live.overlay.records import NONE
from graphexp.engine.live.overlay.view import rows_of_nodes
from graphexp.engine.live.registry import UNKNOWN, Registry
from graphexp.engine.live.translation import Translator
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import NotFoundError, quoted
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_MOST_SETTLES_IN_TRIAL = 128  # That is two million steps, for which explains and events wait.


class Tried(NamedTuple):
    """What some decisions would do."""

    changes: NDArray[np.void]
    """Each an `apply.CHANGE`, in order. A review can have several."""
    overridden: Ints
    """The nodes whose priors they may change."""


class Applied(NamedTuple):
    """What some events did."""

    indices: list[int]
    """Those of the events that reached the kernel. A label, a decision or a repeat does not."""
    outcomes: NDArray[np.void]
    """For each of those, an `apply.OUTCOME`."""
    changes: list[pb.VerdictUpdate]
    fair_changes: list[pb.VerdictUpdate]
    """Those of the reviews since whose arrival nothing was decided. An audit counts no others."""


class LiveGraph:
    """The same snapshot and the same events always give the same graph, however they are batched.

    It is not safe to share between threads.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.position = snapshot.position
        self.detector_digest = journal.detector_digest(snapshot)
        self.admission = Admission(snapshot)
        self.registry = Registry(snapshot)
        tables = self.admission.tables
        baseline, self.feature_names = read_baseline(snapshot, tables)
        descriptions = describe_nodes(snapshot, self.feature_names)
        # Events change the verdicts of "own", so the explainer takes them from the `scores`.
        self._descriptions = descriptions._replace(flagged=descriptions.flagged[:0])
        tables.scores.load()
        self.memory = OverlayMemory(snapshot, baseline, self._descriptions.changed_scores.shape[1])
        self._translator = Translator(self.admission, self.registry)
        self.standings = self._translator.standings
        self.scores = self._translator.scores
        self.later_reviews = self._translator.later_reviews
        self.campaigns = LiveCampaigns(self.admission, self.registry, self.later_reviews)
        self._removals: dict[int, list[int]] = {}
        """By reviewer, the positions at which its reviews were removed since the snapshot."""
        self._changes = np.empty(2 * self.memory.most_records_per_event, apply.CHANGE)
        self._described: tuple[object, object] = (None, None)

    @property
    def is_settled(self) -> bool:
        """Whether the effects of all events have reached every review."""
        return bool(self.memory.state["first_queued"] == NONE)

    def apply(self, events: Sequence[log_pb2.LoggedEvent]) -> Applied:
        """Apply the events at the next positions. Their fields must have been checked."""
        indices, kernel_events = self.translate(events)
        outcomes, kinds = kernel_events.outcomes, kernel_events.rows["kind"]
        found = self.run(kernel_events)
        for row in np.flatnonzero(kinds == apply.REMOVE).tolist():
            removals = self._removals.setdefault(outcomes["reviewer"].item(row), [])
            removals.append(self.position + 1 + indices[row])
        positions = [self.position + 1 + indices[event] for event in found["event"].tolist()]
        changes, fair_changes = self._describe_changes(found, positions)
        self.position += len(events)
        self.campaigns.note_applied(self.position)
        if apply.OVERRIDE in kinds:
            own_rows = np.flatnonzero(kinds != apply.OVERRIDE)
            indices, outcomes = [indices[row] for row in own_rows.tolist()], outcomes[own_rows]
        return Applied(indices, outcomes, changes, fair_changes)

    def follows_decision(self, position: int) -> bool:
        """Whether anything was decided before the event at this position."""
        return self._translator.first_fair_review(position) > 0

    def journal_of(
        self, events: Sequence[log_pb2.LoggedEvent], applied: Applied
    ) -> journal.Journal:
        """Return the running audit's records of the events that have just been applied."""
        after = self.position - len(events)
        records, labels = [], label_records.records_of(events, after)
        for index, outcome in zip(applied.indices, applied.outcomes.tolist(), strict=True):
            event, (reviewer, _product, degree, *_, flagged) = events[index], outcome
            if event.HasField("review"):
                review, position = event.review, after + 1 + index
                removed = bisect_left(self._removals.get(reviewer, ()), position)
                removed += self.admission.tables.count_removed_by(review.reviewer_id)
                facts = flagged, position, degree, degree + removed, self.detector_digest
                records.append(journal.arrival(review, *facts))
                # The window may not reach back to a label that came before its review.
                known = self._labels_of(review.review_id, UNKNOWN, review.reviewer_id)
                labels += (label for label in known if label.position <= after)
            elif event.HasField("removal"):
                records.append(journal.removal(event.removal.review_id, self.detector_digest))
        packed = journal.pack(records + journal.verdicts(applied.fair_changes), labels)
        return packed._replace(scores=self.scores.journal_of(events, after))

    def labels_of(self, review_id: str, reviewer_id: str | None = None) -> list[LabelRecord]:
        """Return every label that a review has had. A later review needs its reviewer's id."""
        return self._labels_of(review_id, self.admission.find(review_id), reviewer_id)

    def _labels_of(self, review_id: str, node: int, reviewer_id: str | None) -> list[LabelRecord]:
        tables = self.admission.tables
        stored = tables.labels_of(review_id, node)
        if not stored and reviewer_id:
            stored = tables.inherited_labels(review_id, reviewer_id)
        return stored + self._translator.labels.get(review_id, [])

    def find(self, node_id: str, kind: str | None) -> int:
        """Look up a caller's id among the nodes that the graph has now."""
        node, kind = self.registry.find(node_id, kind), kind or "review"
        if node in self.registry.removed:
            fate = "was removed"
        elif kind != "review" and not self.neighbors_of(node).size:
            fate = "has no review left"
        else:
            return node
        raise NotFoundError(
            f"The {kind} {quoted(node_id)} {fate}. For an answer from before that, use "
            "`graphexp explain --at POSITION`."
        )

    def translate(self, events: Sequence[log_pb2.LoggedEvent]) -> tuple[list[int], Events]:
        """Number the events' nodes. Returns the kernel's input, and each row's event by index."""
        return self._translator.translate(events, self.position)

    def run(self, events: Events) -> NDArray[np.void]:
        """Take translated events through the kernel. Returns their changes."""
        found, done = [self._changes[:0]], 0
        while done < len(events.rows):
            self.memory.make_room_for_an_event()
            done, count = apply.apply_events(self.memory.overlay, events, done, self._changes)
            if count:
                found.append(self._changes[:count].copy())
        return found[-1] if len(found) <= 2 else np.concatenate(found)

    @contextmanager
    def trying(self, review: pb.NewReview) -> Iterator[int]:
        """Hold one more review within the block, as if it had been ingested, and give its node."""
        with self.memory.trial(), self._translator.trying(review) as (node, events):
            self.run(events)
            yield node

    @contextmanager
    def trying_decisions(self, decisions: Sequence[DecisionRow]) -> Iterator[Tried]:
        """Hold these within the block, as if they had been ingested and the workers had settled."""
        with self.memory.trial(), self._translator.trying_decisions(decisions) as events:
            changes = [self.run(events)]
            while not self.is_settled and len(changes) <= _MOST_SETTLES_IN_TRIAL:
                changes.append(self.run(self._translator.settling()))
            yield Tried(np.concatenate(changes), np.unique(events.rows["node"]))

    def for_search(self) -> tuple[Graph, NodeDescriptions]:
        """Return what the searches and the encoder read. Both are valid until the next event."""
        graph = self.memory.searchable_graph()
        overlay, names = self.memory.overlay, self.registry.for_encoder()
        if self._described[0] is not overlay or self._described[1] is not names:
            self._described = overlay, names
            ids, later_kinds = names
            self._descriptions = self._descriptions._replace(
                ids=ids,
                later_kinds=later_kinds,
                changed_values=read_only(overlay.values),
                changed_scores=read_only(overlay.scores),
            )
        return graph, self._descriptions

    def rows_of(self, nodes: Indices | Ints | list[int]) -> tuple[Graph, Ints]:
        """Return the graph as of the last event, and the row of each of these nodes in it."""
        graph = self.memory.searchable_graph()
        return graph, rows_of_nodes(graph, read_only(np.array(nodes, np.uint32)))

    def neighbors_of(self, node: int) -> Indices:
        """Return a node's neighbours as of the last event, in no set order."""
        graph, (row,) = self.rows_of([node])
        return graph.neighbors[graph.offsets[row] : graph.ends[row]]

    def _describe_changes(
        self, changes: NDArray[np.void], positions: list[int]
    ) -> tuple[list[pb.VerdictUpdate], list[pb.VerdictUpdate]]:
        """Return all of them, and the fair ones. Two that undo each other within an event go."""
        updates: dict[tuple[int, int], pb.VerdictUpdate] = {}
        for change, position in zip(changes.tolist(), positions, strict=True):
            _event, review, belief, cause, cause_kind, flagged = change
            if updates.pop((position, review), None) is None:
                update = self._translator.describe_cause(cause, cause_kind)
                update.review_id, update.position = self.registry.id_of(review), position
                update.flagged, update.belief = flagged, belief
                updates[position, review] = update
        first_fair = self._translator.first_fair_review
        fair = [
            each for (position, review), each in updates.items() if review >= first_fair(position)
        ]
        return list(updates.values()), fair
