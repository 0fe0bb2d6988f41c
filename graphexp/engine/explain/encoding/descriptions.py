"""What an explanation says about nodes beyond the graph's numbers: ids, kinds and behaviour."""

import math
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from graphexp.common.terms import (
    GIVEN_PRIOR,
    HINDSIGHT,
    PRIOR,
    REVIEW_COUNT,
    REVIEWER_HISTORY,
    REVIEWER_PRIOR,
)
from graphexp.engine.explain.encoding.wire import Texts
from graphexp.engine.explain.typical import Typical, typical_of
from graphexp.engine.graph.arrays import Bytes, Flags, Ints, Singles, read_only
from graphexp.engine.graph.shape import REVIEW
from graphexp.engine.graph.view import Graph, row_of
from graphexp.engine.jit import as_int64, inline
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import OWN_JUDGED_TABLE

# Indices in NodeDescriptions.words.
(
    PRIOR_WORD,
    REVIEWER_PRIOR_WORD,
    REVIEWER_HISTORY_WORD,
    REMAINDER_WORD,
    GIVEN_PRIOR_WORD,
    REVIEW_COUNT_WORD,
    HINDSIGHT_WORD,
    SNAPSHOT_ID_WORD,
    FIRST_KIND_WORD,
) = range(9)


class NodeDescriptions(NamedTuple):
    """The parts of a snapshot that the encoder needs and the searches do not."""

    ids: Texts
    """By node."""
    words: Texts
    """The words whose indices are named above, the kinds' names, and each kind's feature names."""
    kind_ends: Ints
    """(kinds,): the number past each kind's last node in the snapshot."""
    later_kinds: Bytes
    """The kind of each node after the snapshot's, which events have added."""
    is_review_network: bool
    flagged: Flags
    """(reviews,): the detector's own verdicts. Empty if the snapshot has none."""
    feature_values: Singles
    """(nodes, features): the behaviour behind computed priors. NaN where a node lacks a feature."""
    feature_scores: Singles
    """(nodes, features): the score of each of those values."""
    first_changed_row: int
    changed_values: Singles
    """As `feature_values`, for the rows from `first_changed_row` on. It may have more columns."""
    changed_scores: Singles
    typical: Typical
    learned_base: float
    """That of the detector's learned prior, or NaN. Without one, the scores are tails."""


def describe_nodes(
    snapshot: Snapshot, feature_names: Mapping[str, list[str]] | None = None
) -> NodeDescriptions:
    """Gather the descriptions of a snapshot's nodes.

    `feature_names` are those of each kind, if changed nodes can have features that the snapshot's
    do not.
    """
    feature_names = feature_names or snapshot.manifest["features"]
    arrays, kinds = snapshot.arrays, snapshot.shape.kinds
    words = [PRIOR, REVIEWER_PRIOR, REVIEWER_HISTORY, "remainder", GIVEN_PRIOR, REVIEW_COUNT]
    words.append(HINDSIGHT)
    words += [snapshot.id, *kinds]
    feature_count = max(map(len, feature_names.values()), default=0)
    no_features = read_only(np.zeros((0, feature_count), np.float32))
    for kind in kinds:
        # Every kind takes up as many words as the kind with the most features.
        names = feature_names.get(kind, [])
        words += names
        words += [""] * (feature_count - len(names))
    is_partly_judged = bool(snapshot.table_columns(OWN_JUDGED_TABLE))
    return NodeDescriptions(
        ids=Texts(read_only(arrays["id_offsets"]), read_only(arrays["id_bytes"])),
        words=_pack_words(words),
        kind_ends=read_only(np.array([snapshot.nodes_of(kind).stop for kind in kinds], np.int64)),
        later_kinds=read_only(np.zeros(0, np.uint8)),
        is_review_network=snapshot.is_review_network,
        # The kernels can take the verdicts of all stored reviews from here, or those of none.
        flagged=read_only(arrays["flagged"][:0] if is_partly_judged else arrays["flagged"]),
        feature_values=read_only(arrays["feature_values"]),
        feature_scores=read_only(arrays["feature_tails"]),
        first_changed_row=len(arrays["offsets"]),
        changed_values=no_features,
        changed_scores=no_features,
        typical=typical_of(snapshot),
        learned_base=snapshot.detector.prior.base if snapshot.detector.prior else np.nan,
    )


def _pack_words(words: list[str]) -> Texts:
    encoded = [word.encode() + b"\0" for word in words]
    offsets = np.array([0, *accumulate(map(len, encoded))], np.int64)
    return Texts(read_only(offsets), read_only(np.frombuffer(b"".join(encoded), np.uint8)))


def unpacked_words(descriptions: NodeDescriptions) -> list[str]:
    offsets, utf8 = descriptions.words
    return [utf8[start : end - 1].tobytes().decode() for start, end in pairwise(offsets.tolist())]


@inline
def is_word(descriptions: NodeDescriptions, first: int, second: int) -> bool:
    """Whether `words` has the same text at these two indices."""
    offsets, utf8 = descriptions.words
    for byte in range(offsets[first + 1] - offsets[first]):  # The NUL ends the shorter one.
        if utf8[offsets[first] + byte] != utf8[offsets[second] + byte]:
            return False
    return True


@inline
def kind_of(descriptions: NodeDescriptions, node: int) -> int:
    """Return a node's kind, as an index in the kinds of the snapshot's shape."""
    kind_ends = descriptions.kind_ends
    for kind in range(len(kind_ends)):
        if node < kind_ends[kind]:
            return kind
    return as_int64(descriptions.later_kinds[node - kind_ends[len(kind_ends) - 1]])


@inline
def kind_word(descriptions: NodeDescriptions, node: int) -> int:
    """Return the index in `words` of the name of a node's kind."""
    return FIRST_KIND_WORD + kind_of(descriptions, node)


@inline
def feature_word(descriptions: NodeDescriptions, node: int, feature: int) -> int:
    """Return the index in `words` of the name of one of a node's features."""
    first_feature_word = FIRST_KIND_WORD + len(descriptions.kind_ends)
    words_per_kind = descriptions.changed_scores.shape[1]
    return first_feature_word + words_per_kind * kind_of(descriptions, node) + feature


@inline
def is_review(descriptions: NodeDescriptions, node: int) -> bool:
    """Whether a node is a review."""
    return descriptions.is_review_network and kind_of(descriptions, node) == REVIEW


@inline
def features_of(graph: Graph, descriptions: NodeDescriptions, node: int) -> tuple[Singles, Singles]:
    """Return a node's values and scores."""
    changed = row_of(graph, node) - descriptions.first_changed_row
    if changed >= 0:
        return descriptions.changed_values[changed], descriptions.changed_scores[changed]
    return descriptions.feature_values[node], descriptions.feature_scores[node]


@inline
def has_learned_prior(graph: Graph, descriptions: NodeDescriptions, review: int) -> bool:
    """Whether a detector has learned a review's prior, which was thus not a given one."""
    if math.isnan(descriptions.learned_base) or descriptions.changed_scores.shape[1] == 0:
        return False
    _, added = features_of(graph, descriptions, review)
    return len(added) > 0 and not math.isnan(added[0])
