"""A snapshot with the events since, in one process."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.explain.encoding.descriptions import NodeDescriptions, describe_nodes
from graphexp.engine.features.behaviour import scale_ratings
from graphexp.engine.graph.arrays import Indices, Ints, read_only
from graphexp.engine.graph.shape import PRODUCT, REVIEW, REVIEWER
from graphexp.engine.graph.view import Graph
from graphexp.engine.live import apply, journal, label_records
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.history import read_history, whole_days
from graphexp.engine.live.label_records import LabelRecord
from graphexp.engine.live.overlay import NONE
from graphexp.engine.live.overlay_memory import Storage
from graphexp.engine.live.registry import UNKNOWN, Registry
from graphexp.engine.live.view import rows_of_nodes
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_NOT_GIVEN = math.nan
_NO_DETAILS = (0, 0, *[_NOT_GIVEN] * 5)

_KernelEvent = tuple[Any, ...]
"""The fields of `apply.EVENT`, but with the rating and the time as the caller gave them."""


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
        history, self.feature_names = read_history(snapshot, tables)
        self._descriptions = describe_nodes(snapshot, self.feature_names)
        self.storage = Storage(snapshot, history, self._descriptions.changed_tails.shape[1])
        self._waiting_priors = {
            REVIEWER: tables.waiting_values("reviewers", "reviewer"),
            PRODUCT: tables.waiting_values("products", "product"),
        }
        self._column_names = snapshot.learned_prior.columns if snapshot.learned_prior else []
        self._labels: dict[str, list[LabelRecord]] = {}
        """By review, the labels that events have given it."""
        self._removals: dict[int, list[int]] = {}
        """By reviewer, the positions at which its reviews were removed since the snapshot."""
        self._changes = np.empty(2 * apply.MOST_RECORDS_PER_EVENT, apply.CHANGE)
        self._described: tuple[object, object] = (None, None)

    @property
    def is_settled(self) -> bool:
        """Whether the effects of all events have reached every review."""
        return bool(self.storage.state["first_queued"] == NONE)

    def apply(self, events: Sequence[log_pb2.LoggedEvent]) -> Applied:
        """Apply the events at the next positions. Their fields must have been checked."""
        indices, kernel_events = self.translate(events)
        outcomes, changes = self.run(kernel_events, (events[index].review for index in indices))
        self._note_emptied_nodes(outcomes)
        for row in np.flatnonzero(kernel_events["kind"] == apply.REMOVE).tolist():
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

    def translate(
        self, events: Sequence[log_pb2.LoggedEvent]
    ) -> tuple[list[int], NDArray[np.void]]:
        """Number the events' nodes. Returns the indices of those for the kernel, and its input."""
        registry = self.registry
        indices, translated = [], []
        for index, event in enumerate(events):
            kind = event.WhichOneof("kind")
            if kind == "review":
                review = event.review
                if registry.node_of(review.review_id, REVIEW) != UNKNOWN:
                    continue
                translated.append(self._translate_review(review, findable=True))
            elif kind == "removal":
                node = registry.node_of(event.removal.review_id, REVIEW)
                if node == UNKNOWN or node in registry.absent:
                    continue
                registry.absent.add(node)
                translated.append((apply.REMOVE, node, *_NO_DETAILS))
            elif kind == "settle":
                translated.append((apply.SETTLE, 0, *_NO_DETAILS))
            else:
                if kind == "label":
                    record = label_records.record_of(event.label, self.position + 1 + index)
                    self._labels.setdefault(event.label.review_id, []).append(record)
                continue
            indices.append(index)
        return indices, self._as_array(translated)

    def run(
        self, events: NDArray[np.void], reviews: Iterable[pb.NewReview] = ()
    ) -> tuple[NDArray[np.void], NDArray[np.void]]:
        """Take translated events through the kernel. Returns their outcomes and their changes.

        `reviews` has one for each event. It is read only if the detector uses own columns.
        """
        columns = np.full((len(events), len(self._column_names)), _NOT_GIVEN)
        for row, review in enumerate(reviews if self._column_names else ()):
            columns[row] = [review.columns.get(name, _NOT_GIVEN) for name in self._column_names]
        outcomes = np.zeros(len(events), apply.OUTCOME)
        found = [self._changes[:0]]
        done = 0
        while done < len(events):
            self.storage.make_room_for_an_event()
            applied, change_count = apply.apply_events(
                self.storage.overlay, events[done:], columns[done:], outcomes[done:], self._changes
            )
            if change_count:
                found.append(self._changes[:change_count].copy())
                found[-1]["event"] += done
            done += applied
        return outcomes, found[-1] if len(found) <= 2 else np.concatenate(found)

    @contextmanager
    def trying(self, review: pb.NewReview) -> Iterator[int]:
        """Hold one more review within the block, as if it had been ingested, and give its node."""
        added_before = len(self.registry)
        with self.storage.trial():
            try:
                event = self._as_array([self._translate_review(review, findable=False)])
                self.run(event, [review])
                yield int(event["review"][0])
            finally:
                self.registry.truncate(added_before)

    def for_search(self) -> tuple[Graph, NodeDescriptions]:
        """Return what the searches and the encoder read. Both are valid until the next event."""
        graph = self.storage.searchable_graph()
        overlay, names = self.storage.overlay, self.registry.for_encoder()
        if self._described[0] is not overlay or self._described[1] is not names:
            self._described = overlay, names
            ids, later_kinds = names
            self._descriptions = self._descriptions._replace(
                ids=ids,
                later_kinds=later_kinds,
                changed_values=read_only(overlay.values),
                changed_tails=read_only(overlay.tails),
            )
        return graph, self._descriptions

    def rows_of(self, nodes: Indices | Ints | list[int]) -> tuple[Graph, Ints]:
        """Return the graph as of the last event, and the row of each of these nodes in it."""
        graph = self.storage.searchable_graph()
        return graph, rows_of_nodes(graph, read_only(np.array(nodes, np.uint32)))

    def linked_nodes(self, review: int) -> list[int]:
        """Return a review's reviewer and product, in either order."""
        graph, (row,) = self.rows_of([review])
        return graph.neighbors[graph.offsets[row] : graph.ends[row]].tolist()

    def _translate_review(self, review: pb.NewReview, *, findable: bool) -> _KernelEvent:
        given = review.HasField
        node = self.registry.add(review.review_id, REVIEW, findable=findable)
        reviewer, reviewer_prior = self._linked_node(review.reviewer_id, REVIEWER, findable)
        product, product_prior = self._linked_node(review.product_id, PRODUCT, findable)
        return (
            apply.ADD,
            node,
            reviewer,
            product,
            review.prior if given("prior") else _NOT_GIVEN,
            review.rating if given("rating") else _NOT_GIVEN,
            review.time if given("time") else _NOT_GIVEN,
            review.reviewer_prior if given("reviewer_prior") else reviewer_prior,
            review.product_prior if given("product_prior") else product_prior,
        )

    def _linked_node(self, node_id: str, kind: int, findable: bool) -> tuple[int, float]:
        """Return a reviewer or a product, and if it is new, the prior that the build has for it."""
        node = self.registry.node_of(node_id, kind)
        if node != UNKNOWN:
            return node, _NOT_GIVEN
        node = self.registry.add(node_id, kind, findable=findable)
        return node, self._waiting_priors[kind].get(node_id, _NOT_GIVEN)

    def _as_array(self, translated: list[_KernelEvent]) -> NDArray[np.void]:
        events = np.array(translated, apply.EVENT)
        scale = self.admission.tables.rating_scale
        if scale is None:
            events["rating"] = _NOT_GIVEN
        else:  # Beside a given prior, a rating may be off the scale.
            events["rating"] = scale_ratings(events["rating"].clip(*scale), *scale)
        events["day"] = whole_days(events["day"])
        return events

    def _note_emptied_nodes(self, outcomes: NDArray[np.void]) -> None:
        absent = self.registry.absent
        if not absent:
            return
        for reviewer, product, reviewer_degree, product_degree, *_ in outcomes.tolist():
            if reviewer == NONE:  # The event was a `Settle`.
                continue
            for node, degree in ((reviewer, reviewer_degree), (product, product_degree)):
                if degree:
                    absent.discard(node)
                else:
                    absent.add(node)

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
