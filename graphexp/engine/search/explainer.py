"""Turns targets into serialised explanations. Workers and in-process calls share this one path."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from graphexp.common.answers import failed_explanation
from graphexp.common.options import FreshReview, SearchOptions, Target, check_probability
from graphexp.engine.model.arrays import Floats, Indices
from graphexp.engine.search.encoding.encoder import Encoder
from graphexp.engine.search.encoding.wire import Texts
from graphexp.engine.search.fresh import FreshReviewGraph, find_stored_review
from graphexp.engine.search.graph import Graph
from graphexp.engine.search.methods import graph_for, search
from graphexp.engine.search.settings import settings_for
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import GraphExpError
from graphexp.v1 import audit_pb2 as pb

_TARGETS_PER_BATCH = 256


class Explainer:
    """Explains the nodes of one snapshot, and reviews that are newer than it.

    Args:
        snapshot: The snapshot that answers.
        observe: Called after each search with the distance of each target's best tree.
    """

    def __init__(self, snapshot: Snapshot, observe: Callable[[Floats], None] | None = None) -> None:
        self.snapshot = snapshot
        self._observe = observe
        self._graph = graph_for(snapshot)
        self._encoder = Encoder(snapshot)

    def answer(
        self,
        targets: Sequence[Target],
        options: SearchOptions,
        *,
        kind: str | None = None,
        threshold: float | None = None,
    ) -> list[bytes | GraphExpError]:
        """Return for each target its serialised `Explanation`, or the error that it alone met.

        Args:
            targets: Ids of nodes, and fresh reviews.
            options: How to search.
            kind: The kind of node that the ids name; by default the scored kind.
            threshold: The spam belief from which a review is flagged; by default the snapshot's.
        """
        answers: list[bytes | GraphExpError] = [b""] * len(targets)
        # Stored nodes are searched together afterwards. Each fresh review needs its own graph.
        stored_indices, stored_nodes = [], []
        for index, target in enumerate(targets):
            try:
                if isinstance(target, FreshReview):
                    node = find_stored_review(self.snapshot, target)
                    if node is None:
                        answers[index] = self._explain_fresh(target, options, threshold)
                        continue
                else:
                    node = self.snapshot.find(target, kind)
                stored_indices.append(index)
                stored_nodes.append(node)
            except GraphExpError as error:
                answers[index] = error
        if stored_nodes:
            explanations = self._explain_nodes(self._graph, stored_nodes, options, threshold)
            for index, explanation in zip(stored_indices, explanations, strict=True):
                answers[index] = explanation
        return answers

    @cached_property
    def _fresh_review_graph(self) -> FreshReviewGraph:
        return FreshReviewGraph(self.snapshot)

    def _explain_fresh(
        self, review: FreshReview, options: SearchOptions, threshold: float | None
    ) -> bytes:
        with self._fresh_review_graph.holding(review) as (graph, ids):
            (explanation,) = self._explain_nodes(
                graph, [graph.stored_nodes], options, threshold, ids
            )
            return explanation

    def _explain_nodes(
        self,
        graph: Graph,
        nodes: list[int],
        options: SearchOptions,
        threshold: float | None,
        ids: Texts | None = None,
    ) -> list[bytes]:
        targets: Indices = np.array(nodes, np.uint32)
        targets.flags.writeable = False  # numba would compile anew for a writable array.
        settings = settings_for(self.snapshot, options, whole_beam=True)
        results, proven = search(graph, targets, options.method, settings)
        if self._observe:
            self._observe(results.distances[:: settings.rows_per_target])
        if threshold is None:
            threshold = self.snapshot.threshold or 0.0  # Only a review network has or needs one.
        return self._encoder.encode(
            graph, results, proven, settings, threshold=float(threshold), ids=ids
        )


def explain_each(
    snapshot: Snapshot,
    targets: Iterable[Target],
    options: SearchOptions,
    *,
    kind: str | None = None,
    threshold: float | None = None,
) -> Iterator[pb.Explanation]:
    """Yield the targets' explanations lazily and in order, in constant memory.

    The arguments are those of `Explainer.answer`. A target that fails gets an explanation with the
    field `error`. A wrong `kind` or `threshold` raises InputError.
    """
    if threshold is not None:
        check_probability("threshold", threshold)
    snapshot.nodes_of(kind)  # This refuses an unknown kind, even if there are no targets.
    explainer, remaining = Explainer(snapshot), iter(targets)
    while batch := list(islice(remaining, _TARGETS_PER_BATCH)):
        answers = explainer.answer(batch, options, kind=kind, threshold=threshold)
        for target, answer in zip(batch, answers, strict=True):
            if isinstance(answer, bytes):
                yield pb.Explanation.FromString(answer)
            else:
                yield failed_explanation(target, answer)
