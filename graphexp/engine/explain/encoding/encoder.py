"""Writes whole `Explanation` messages."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from graphexp.common.options import MAX_SIZE
from graphexp.engine.detector.threshold import FlagRules, Thresholds, flag_rules
from graphexp.engine.explain.agreement import NO_CUTOFF, agreeing_sizes, tree_agrees
from graphexp.engine.explain.attribution import LISTED_MESSAGES, NO_NODE, what_if
from graphexp.engine.explain.encoding import fields
from graphexp.engine.explain.encoding.descriptions import (
    SNAPSHOT_ID_WORD,
    NodeDescriptions,
    describe_nodes,
    is_review,
)
from graphexp.engine.explain.encoding.prior_features import put_prior_features
from graphexp.engine.explain.encoding.reviews import (
    put_features,
    put_verdict,
    put_what_if,
    rule_for_review,
)
from graphexp.engine.explain.encoding.size_bound import max_part_bytes, max_parts
from graphexp.engine.explain.encoding.terms import new_term_buffers, put_attribution
from graphexp.engine.explain.encoding.trees import put_tree, put_union
from graphexp.engine.explain.encoding.wire import put_doubles, put_text
from graphexp.engine.graph.arrays import Bytes, Flags, Floats, Ints
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.engine.graph.view import Graph, degree_of
from graphexp.engine.jit import allocating, as_int64, kernel
from graphexp.engine.search.trees.distance import LOG, PROBABILITY
from graphexp.engine.search.trees.rows import Trees
from graphexp.engine.search.trees.scoring import load_target_belief, new_scoring_buffers
from graphexp.engine.search.trees.settings import Settings
from graphexp.engine.search.union import Unions, unions_of
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

# The output starts with room for this many explanations of the greatest size. Most are far smaller.
_INITIAL_ROOM = 2
_GROWTH_FACTOR = 4
_AGREEING_SIZE_FIELDS = [
    pb.Explanation(agreeing_size=size).SerializeToString() for size in range(MAX_SIZE + 1)
]


class Encoded(NamedTuple):
    explanations: list[bytes]
    senders: Ints
    """(targets, senders): the nodes whose messages each one's terms list, among `NO_NODE`s."""


class Encoder:
    """Serialises the explanations of one snapshot, or of the live graph that `descriptions` fit."""

    def __init__(self, snapshot: Snapshot, descriptions: NodeDescriptions | None = None) -> None:
        self.descriptions = descriptions or describe_nodes(snapshot)
        self.features_per_node: int = self.descriptions.changed_scores.shape[1]
        self._snapshot = snapshot
        self._links = len(snapshot.shape.links)
        word_offsets = self.descriptions.words.offsets.tolist()
        longest_word = max(end - start for start, end in pairwise(word_offsets))
        self.max_part_bytes = max_part_bytes(len(snapshot.classes), longest_word)

    def max_bytes(self, settings: Settings) -> int:
        """Return the most bytes that one explanation can take with these settings."""
        return max_parts(settings, self.features_per_node, self._links) * self.max_part_bytes

    def encode(
        self,
        graph: Graph,
        results: Trees,
        proven: Flags,
        settings: Settings,
        *,
        thresholds: Thresholds,
    ) -> Encoded:
        """Return a serialised `Explanation` for each target of a search.

        Args:
            graph: The graph that was searched.
            results: The trees that the search found.
            proven: For each target, whether its first tree is proven optimal.
            settings: The settings of the search.
            thresholds: The spam beliefs from which reviews are flagged.
        """
        descriptions, rules = self.descriptions, flag_rules(thresholds)
        unions = unions_of(graph, results, settings)
        out, offsets, senders, disagreeing, log_cutoffs = encode_explanations(
            graph, descriptions, results, unions, proven, settings, rules, self.max_bytes(settings)
        )
        explanations = [out[start:end].tobytes() for start, end in pairwise(offsets.tolist())]
        if len(disagreeing) > 0:
            targets = results.nodes[disagreeing * settings.rows_per_target, 0]
            sizes = agreeing_sizes(self._snapshot, graph, targets, log_cutoffs)
            for index, size in zip(disagreeing.tolist(), sizes.tolist(), strict=True):
                explanations[index] += _AGREEING_SIZE_FIELDS[size]
        return Encoded(explanations, senders.reshape(len(explanations), -1))


@kernel
def encode_explanations(
    graph: Graph,
    descriptions: NodeDescriptions,
    results: Trees,
    unions: Unions,
    proven: Flags,
    settings: Settings,
    rules: FlagRules,
    max_bytes: int,
) -> tuple[Bytes, Ints, Ints, Ints, Floats]:
    """Return the explanations end to end, the offsets that divide them, and their terms' senders.

    Then come the indices of the targets whose best tree gives another verdict than the whole graph,
    and their log cutoffs. No explanation may take more than `max_bytes`.
    """
    buffers = new_scoring_buffers(settings.size, graph.priors.shape[1])
    term_buffers = new_term_buffers()
    belief, log_belief = buffers.goal[PROBABILITY], buffers.goal[LOG]
    ids, words = descriptions.ids, descriptions.words
    out = np.empty(_INITIAL_ROOM * max_bytes, np.uint8)
    offsets = np.zeros(len(proven) + 1, np.int64)
    disagreeing, log_cutoffs = np.empty(len(proven), np.int64), np.empty(len(proven))
    disagreeing_count = 0
    senders = np.full((len(proven), LISTED_MESSAGES, 1 + LISTED_MESSAGES), NO_NODE)
    for index in range(len(proven)):
        offset = offsets[index]
        if offset + max_bytes > len(out):
            out = _enlarged(out, offset)
        best_row = index * settings.rows_per_target
        target = as_int64(results.nodes[best_row, 0])
        load_target_belief(graph, buffers, target)
        log_cutoff = NO_CUTOFF
        if is_review(descriptions, target):
            log_cutoff = rule_for_review(rules, graph, target).log_cutoff

        offset = put_text(out, offset, fields.EXPLANATION_TARGET_ID, ids, target)
        offset = put_text(out, offset, fields.EXPLANATION_SNAPSHOT_ID, words, SNAPSHOT_ID_WORD)
        offset = put_doubles(out, offset, fields.EXPLANATION_BELIEF, belief, normalise=False)
        offset = put_doubles(
            out, offset, fields.EXPLANATION_LOG_BELIEF, log_belief, normalise=False
        )
        for row in range(best_row, best_row + settings.rows_per_target):
            if results.sizes[row] == 0:
                continue
            is_in_beam = row < best_row + settings.beam_rows
            field = fields.EXPLANATION_TREES if is_in_beam else fields.EXPLANATION_BY_SIZE
            is_optimal = proven[index] and row == best_row
            offset = put_tree(
                out, offset, field, graph, descriptions, buffers, results, row, is_optimal
            )
            if row == best_row and not tree_agrees(buffers, log_cutoff):
                disagreeing[disagreeing_count], log_cutoffs[disagreeing_count] = index, log_cutoff
                disagreeing_count += 1
        offset = put_union(out, offset, graph, descriptions, buffers, unions, index)
        offset = put_attribution(
            out, offset, graph, descriptions, term_buffers, target, senders[index]
        )
        if is_review(descriptions, target):
            rule = rule_for_review(rules, graph, target)
            offset = put_features(out, offset, graph, results, best_row)
            offset = put_verdict(out, offset, graph, descriptions.flagged, target, rule)
            has_further_links = degree_of(graph, target) > len(REQUIRED_LINKS)
            offset = put_what_if(out, offset, what_if(graph, target), rule, has_further_links)
        offsets[index + 1] = put_prior_features(out, offset, graph, descriptions, target)
    return out, offsets, senders, disagreeing[:disagreeing_count], log_cutoffs[:disagreeing_count]


@allocating
def _enlarged(out: Bytes, bytes_used: int) -> Bytes:
    larger = np.empty(_GROWTH_FACTOR * len(out), np.uint8)
    for byte in range(bytes_used):
        larger[byte] = out[byte]
    return larger
