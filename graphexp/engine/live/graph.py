"""A snapshot with the events since, in one process."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.learned import GREATEST_VALUE
from graphexp.engine.explain.encoding.descriptions import NodeDescriptions, describe_nodes
from graphexp.engine.graph.arrays import Indices, Ints, read_only
from graphexp.engine.graph.shape import PRODUCT, REVIEW, REVIEW_KINDS, REVIEWER
from graphexp.engine.graph.view import Graph
from graphexp.engine.live import journal, label_records
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.label_records import LabelRecord
from graphexp.engine.live.overlay import apply
from graphexp.engine.live.overlay.apply import Events
from graphexp.engine.live.overlay.baseline import on_scale, read_baseline, whole_days
from graphexp.engine.live.overlay.memory import OverlayMemory
from graphexp.engine.live.overlay.records import NONE
from graphexp.engine.live.overlay.view import rows_of_nodes
from graphexp.engine.live.registry import UNKNOWN, Registry
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import NotFoundError, quoted
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_NOT_GIVEN = math.nan
_NO_LINK = (NONE, _NOT_GIVEN)


class _Translated(NamedTuple):
    """Events on their way to becoming `Events`, with ratings and times as they were given."""

    rows: list[tuple[Any, ...]]
    links: list[tuple[int, float]]
    columns: list[float]


class Applied(NamedTuple):
    """What some events did."""

    indices: list[int]
    """Those of the events that reached the kernel. A label or a repeat does not."""
    outcomes: NDArray[np.void]
    """For each of those, an `apply.OUTCOME`."""
    changes: list[pb.VerdictUpdate]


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
        self._descriptions = describe_nodes(snapshot, self.feature_names)
        self.memory = OverlayMemory(snapshot, baseline, self._descriptions.changed_scores.shape[1])
        self._waiting_priors = {
            REVIEWER: tables.waiting_values("reviewers", "reviewer"),
            PRODUCT: tables.waiting_values("products", "product"),
        }
        self._further_kinds = list(enumerate(snapshot.kinds))[len(REVIEW_KINDS) :]
        self._column_names = snapshot.detector.prior.columns if snapshot.detector.prior else []
        self._labels: dict[str, list[LabelRecord]] = {}
        """By review, the labels that events have given it."""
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
        outcomes, changes = kernel_events.outcomes, self.run(kernel_events)
        for row in np.flatnonzero(kernel_events.rows["kind"] == apply.REMOVE).tolist():
            removals = self._removals.setdefault(outcomes["reviewer"].item(row), [])
            removals.append(self.position + 1 + indices[row])
        positions = [self.position + 1 + indices[event] for event in changes["event"].tolist()]
        self.position += len(events)
        return Applied(indices, outcomes, self._describe_changes(changes, positions))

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
                records.append(journal.arrival(review, flagged, position, degree, degree + removed))
                # The window may not reach back to a label that came before its review.
                known = self._labels_of(review.review_id, UNKNOWN, review.reviewer_id)
                labels += (label for label in known if label.position <= after)
            elif event.HasField("removal"):
                records.append(journal.removal(event.removal.review_id, self.detector_digest))
        return journal.pack(records + journal.verdicts(applied.changes), labels)

    def labels_of(self, review_id: str, reviewer_id: str | None = None) -> list[LabelRecord]:
        """Return every label that a review has had. A later review needs its reviewer's id."""
        return self._labels_of(review_id, self.admission.find(review_id), reviewer_id)

    def _labels_of(self, review_id: str, node: int, reviewer_id: str | None) -> list[LabelRecord]:
        tables = self.admission.tables
        stored = tables.labels_of(review_id, node)
        if not stored and reviewer_id:
            stored = tables.inherited_labels(review_id, reviewer_id)
        return stored + self._labels.get(review_id, [])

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
        """Number the events' nodes. Returns the indices of those for the kernel, and its input."""
        registry = self.registry
        indices, translated = [], _Translated([], [], [])
        for index, event in enumerate(events):
            kind = event.WhichOneof("kind")
            if kind == "review":
                review = event.review
                if registry.node_of(review.review_id, REVIEW) != UNKNOWN:
                    continue
                self._translate_review(review, translated, findable=True)
            elif kind == "removal":
                node = registry.node_of(event.removal.review_id, REVIEW)
                if node == UNKNOWN or node in registry.removed:
                    continue
                registry.removed.add(node)
                self._translate_other(apply.REMOVE, node, translated)
            elif kind == "settle":
                self._translate_other(apply.SETTLE, NONE, translated)
            else:
                if kind == "label":
                    record = label_records.record_of(event.label, self.position + 1 + index)
                    self._labels.setdefault(event.label.review_id, []).append(record)
                continue
            indices.append(index)
        return indices, self._as_arrays(translated)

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
        added_before, translated = len(self.registry), _Translated([], [], [])
        with self.memory.trial():
            try:
                node = self._translate_review(review, translated, findable=False)
                self.run(self._as_arrays(translated))
                yield node
            finally:
                self.registry.truncate(added_before)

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

    def _translate_review(self, review: pb.NewReview, into: _Translated, *, findable: bool) -> int:
        """A link of a kind that the snapshot lacks is left out. Returns the review's node."""
        given = review.HasField
        node = self.registry.add(review.review_id, REVIEW, findable=findable)
        prior = review.prior if given("prior") else _NOT_GIVEN
        rating = review.rating if given("rating") else _NOT_GIVEN
        time = review.time if given("time") else _NOT_GIVEN
        into.rows.append((apply.ADD, node, prior, rating, time))
        reviewer, prior = self._link_to(review.reviewer_id, REVIEWER, findable)
        into.links.append((reviewer, review.reviewer_prior if given("reviewer_prior") else prior))
        product, prior = self._link_to(review.product_id, PRODUCT, findable)
        into.links.append((product, review.product_prior if given("product_prior") else prior))
        for kind, name in self._further_kinds:
            linked_id = review.links.get(name)
            into.links.append(self._link_to(linked_id, kind, findable) if linked_id else _NO_LINK)
        for name in self._column_names:
            into.columns.append(review.columns.get(name, _NOT_GIVEN))
        return node

    def _translate_other(self, kind: int, node: int, into: _Translated) -> None:
        into.rows.append((kind, node, _NOT_GIVEN, _NOT_GIVEN, _NOT_GIVEN))
        into.links.extend([_NO_LINK] * len(self.snapshot.shape.links))
        into.columns.extend([_NOT_GIVEN] * len(self._column_names))

    def _link_to(self, node_id: str, kind: int, findable: bool) -> tuple[int, float]:
        """Return a linked node, and if it is new, the prior that the build has for it."""
        node = self.registry.node_of(node_id, kind)
        if node != UNKNOWN:
            return node, _NOT_GIVEN
        node = self.registry.add(node_id, kind, findable=findable)
        return node, self._waiting_priors.get(kind, {}).get(node_id, _NOT_GIVEN)

    def _as_arrays(self, translated: _Translated) -> Events:
        rows = np.array(translated.rows, apply.EVENT)
        rows["rating"] = on_scale(rows["rating"], self.admission.tables)
        rows["day"] = whole_days(rows["day"])
        links = np.array(translated.links, apply.EVENT_LINK)
        columns = np.array(translated.columns).clip(-GREATEST_VALUE, GREATEST_VALUE)
        return Events(
            rows=rows,
            links=links.reshape(len(rows), len(self.snapshot.shape.links)),
            columns=columns.reshape(len(rows), len(self._column_names)),
            outcomes=np.zeros(len(rows), apply.OUTCOME),
        )

    def _describe_changes(
        self, changes: NDArray[np.void], positions: list[int]
    ) -> list[pb.VerdictUpdate]:
        id_of, updates = self.registry.id_of, []
        for change, position in zip(changes.tolist(), positions, strict=True):
            _event, review, belief, cause, cause_is_removal, flagged = change
            update = pb.VerdictUpdate(
                review_id=id_of(review),
                flagged=flagged,
                belief=belief,
                position=position,
                cause_id=id_of(cause),
                cause="removal" if cause_is_removal else "review",
            )
            updates.append(update)
        return updates
