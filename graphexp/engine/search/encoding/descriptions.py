"""What an explanation says about nodes beyond the graph's numbers: ids, kinds and behaviour."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.jit import inline
from graphexp.engine.model.arrays import Flags, Ints, read_only
from graphexp.engine.model.shape import REVIEW
from graphexp.engine.search.encoding.wire import Texts
from graphexp.engine.search.graph import Graph, degree_of, slots_of
from graphexp.engine.snapshot import Snapshot

# Indices in NodeDescriptions.words.
PRIOR_WORD, REMAINDER_WORD, SNAPSHOT_ID_WORD, FIRST_KIND_WORD = range(4)


class NodeDescriptions(NamedTuple):
    """The parts of a snapshot that the encoder needs and the searches do not."""

    ids: Texts
    """By node."""
    words: Texts
    """The words whose indices are named above, the kinds' names, and each kind's feature names."""
    kind_ends: Ints
    """(kinds,): the number past each kind's last node."""
    is_review_network: bool
    flagged: Flags
    """(reviews,): the detector's own verdicts. Empty if the snapshot has none."""
    feature_values: NDArray[np.float32]
    """(nodes, features): the behaviour behind computed priors. NaN where a node lacks a feature."""
    feature_tails: NDArray[np.float32]
    """(nodes, features): the tail probability of each of those values."""


def describe_nodes(snapshot: Snapshot) -> NodeDescriptions:
    """Gather the descriptions of a snapshot's nodes."""
    arrays, kinds = snapshot.arrays, snapshot.shape.kinds
    words = ["prior", "remainder", snapshot.id, *kinds]
    feature_count = arrays["feature_tails"].shape[1]
    for kind in kinds:
        # Every kind takes up as many words as the kind with the most features.
        names = snapshot.manifest["features"].get(kind, [])
        words += names
        words += [""] * (feature_count - len(names))
    return NodeDescriptions(
        ids=Texts(read_only(arrays["id_offsets"]), read_only(arrays["id_bytes"])),
        words=_pack_words(words),
        kind_ends=read_only(np.array([snapshot.nodes_of(kind).stop for kind in kinds], np.int64)),
        is_review_network=snapshot.is_review_network,
        flagged=read_only(arrays["flagged"]),
        feature_values=read_only(arrays["feature_values"]),
        feature_tails=read_only(arrays["feature_tails"]),
    )


def _pack_words(words: list[str]) -> Texts:
    encoded = [word.encode() + b"\0" for word in words]
    offsets = np.array([0, *accumulate(map(len, encoded))], np.int64)
    return Texts(read_only(offsets), read_only(np.frombuffer(b"".join(encoded), np.uint8)))


@inline
def kind_of(kind_ends: Ints, node: int) -> int:
    """Return a node's kind, as an index in the kinds of the snapshot's shape."""
    for kind in range(len(kind_ends)):
        if node < kind_ends[kind]:
            return kind
    # After the snapshot's own nodes, a fresh review has one spare node of each kind.
    return node - kind_ends[len(kind_ends) - 1]


@inline
def kind_word(kind_ends: Ints, node: int) -> int:
    """Return the index in `words` of the name of a node's kind."""
    return FIRST_KIND_WORD + kind_of(kind_ends, node)


@inline
def feature_word(descriptions: NodeDescriptions, node: int, feature: int) -> int:
    """Return the index in `words` of the name of one of a node's features."""
    first_feature_word = FIRST_KIND_WORD + len(descriptions.kind_ends)
    words_per_kind = descriptions.feature_tails.shape[1]
    return first_feature_word + words_per_kind * kind_of(descriptions.kind_ends, node) + feature


@inline
def is_review(descriptions: NodeDescriptions, node: int) -> bool:
    """Whether a node is a review, stored or fresh."""
    return descriptions.is_review_network and kind_of(descriptions.kind_ends, node) == REVIEW


@inline
def reported_degree(graph: Graph, node: int, target: int) -> int:
    """Return a node's degree as the explanation of `target` gives it.

    A fresh review counts for its reviewer and its product, although their lists lack it.
    """
    degree = degree_of(graph, node)
    if target >= graph.stored_nodes:
        first, end = slots_of(graph, target)
        for slot in range(first, end):
            if graph.neighbors[slot] == node:
                degree += 1
    return degree
