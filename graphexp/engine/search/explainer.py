"""Ids in, serialised explanations out: the one path that workers and in-process calls share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice, pairwise

import numpy as np

from graphexp.common.answers import failed
from graphexp.common.options import (
    MAX_ID_BYTES,
    FreshReview,
    SearchOptions,
    Target,
    check_probability,
)
from graphexp.engine.model.arrays import Floats, Indices, frozen
from graphexp.engine.model.shape import REVIEW_NETWORK
from graphexp.engine.model.threshold import log_cutoff
from graphexp.engine.search.attribution import LISTED_TERMS
from graphexp.engine.search.encode import FIXED_WORDS, Legend, encode
from graphexp.engine.search.fresh import Overlay, stored_as
from graphexp.engine.search.graph import Graph
from graphexp.engine.search.methods import graph_for, search, settings_for
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import GraphExpError
from graphexp.v1 import audit_pb2 as pb

_BATCH = 256


class Explainer:
    def __init__(self, snapshot: Snapshot, observe: Callable[[Floats], None] | None = None) -> None:
        """`observe` is given the best distances of each batch."""
        self.snapshot, self._observe = snapshot, observe
        arrays, names = snapshot.arrays, snapshot.manifest["features"]
        width = arrays["feature_tails"].shape[1]
        features = [
            name
            for kind in REVIEW_NETWORK.kinds
            for name in (names.get(kind, []) + [""] * width)[:width]
        ]
        words = [word.encode() + b"\0" for word in (*FIXED_WORDS, snapshot.id, *features)]
        self._graph = graph_for(snapshot)
        self._legend = Legend(
            ids=(frozen(arrays["id_offsets"]), frozen(arrays["id_bytes"])),
            words=(
                frozen(np.cumsum([0, *map(len, words)])),
                frozen(np.frombuffer(b"".join(words), np.uint8)),
            ),
            reviews=snapshot.kinds.get("review", 0),
            reviewers=snapshot.kinds.get("reviewer", 0),
            **{
                name: frozen(arrays[name])
                for name in ("flagged", "feature_values", "feature_tails")
            },
        )
        # No sub-message is longer than an id, a word, three lists of classes and a few numbers.
        self._most_per_part = MAX_ID_BYTES + max(map(len, words)) + 24 * len(snapshot.classes) + 128
        self._fixed_parts = 3 * (LISTED_TERMS + 2 + width) + 8

    def answer(
        self,
        targets: Sequence[Target],
        options: SearchOptions,
        *,
        kind: str | None = None,
        threshold: float | None = None,
    ) -> list[bytes | GraphExpError]:
        """For each target its `Explanation`, or the error that concerns it alone."""
        answers: list[bytes | GraphExpError] = [b""] * len(targets)
        places, nodes = [], []
        for place, target in enumerate(targets):
            try:
                if not isinstance(target, FreshReview):
                    nodes.append(self.snapshot.find(target, kind))
                elif (stored := stored_as(self.snapshot, target)) >= 0:
                    nodes.append(stored)
                else:
                    answers[place] = self._fresh(target, options, threshold)
                    continue
                places.append(place)
            except GraphExpError as error:
                answers[place] = error
        if nodes:
            encoded = self._encode(self._graph, self._legend, nodes, options, threshold)
            for place, message in zip(places, encoded, strict=True):
                answers[place] = message
        return answers

    @cached_property
    def _overlay(self) -> Overlay:
        return Overlay(self.snapshot)

    def _fresh(self, review: FreshReview, options: SearchOptions, threshold: float | None) -> bytes:
        with self._overlay.holding(review) as (graph, ids):
            legend = self._legend._replace(ids=ids)
            return self._encode(graph, legend, [graph.stored], options, threshold)[0]

    def _encode(
        self,
        graph: Graph,
        legend: Legend,
        nodes: list[int],
        options: SearchOptions,
        threshold: float | None,
    ) -> list[bytes]:
        targets: Indices = np.array(nodes, np.uint32)
        targets.flags.writeable = False
        settings = settings_for(self.snapshot, options, whole_beam=True)
        found, proven = search(graph, targets, options.method, settings)
        if self._observe:
            self._observe(found.distances[:: settings.stride])
        level = float((self.snapshot.threshold or 0) if threshold is None else threshold)
        parts = (settings.stride + settings.kept) * (settings.size + 1) + self._fixed_parts
        rule, most = (level, log_cutoff(level)), parts * self._most_per_part
        out, offsets = encode(graph, legend, found, proven, settings, rule, most)
        return [out[start:stop].tobytes() for start, stop in pairwise(offsets.tolist())]


def explain_each(
    snapshot: Snapshot,
    targets: Iterable[Target],
    options: SearchOptions,
    *,
    kind: str | None = None,
    threshold: float | None = None,
) -> Iterator[pb.Explanation]:
    """Lazily and in order, in constant memory. A target that fails gets the field `error`."""
    if threshold is not None:
        check_probability("threshold", threshold)
    snapshot.nodes_of(kind)
    explainer, remaining = Explainer(snapshot), iter(targets)
    while batch := list(islice(remaining, _BATCH)):
        answers = explainer.answer(batch, options, kind=kind, threshold=threshold)
        for target, answer in zip(batch, answers, strict=True):
            yield (
                pb.Explanation.FromString(answer)
                if isinstance(answer, bytes)
                else failed(target, answer)
            )
