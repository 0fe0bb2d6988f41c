"""Places a review that is newer than the snapshot in the graph, without changing the snapshot.

The snapshot's arrays end in blank rows: a *spare* node of each kind, in the order of the kinds, and
a slot for each link. A private, copy-on-write mapping fills them with the review, and with its
reviewer and its product if those are new. That dirties a few pages and nothing else, and every
kernel then works unchanged.

The review lists its reviewer and its product, but they do not list it. So their messages to it are
their beliefs, passed through the potential.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from graphexp.common.options import FreshReview
from graphexp.engine.explain.encoding.wire import Texts
from graphexp.engine.graph.arrays import HUGE, LOG_ZERO, TINY, Floats, read_only, source_slot_type
from graphexp.engine.graph.shape import (
    GENUINE,
    LINKS_PER_REVIEW,
    PRODUCT,
    REVIEW,
    REVIEW_NETWORK,
    REVIEWER,
    SPAM,
)
from graphexp.engine.graph.view import Graph, graph_of
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError, quoted

_UNKNOWN_PRIOR = 0.5  # A reviewer or a product that nothing is known of pushes neither way.
_LINKED_KINDS = tuple(REVIEW_NETWORK.kinds.index(link.target_kind) for link in REVIEW_NETWORK.links)
"""By edge type, the kind of node that a review links to."""


class _LinkSlot(NamedTuple):
    """What the slot for one of the fresh review's links holds."""

    linked_node: int
    slot_type: int
    leaf_odds: float
    message: Floats


class FreshReviewGraph:
    """A private view of a review network's snapshot, which holds one fresh review at a time."""

    def __init__(self, snapshot: Snapshot) -> None:
        require_review_network(snapshot)
        self._index = snapshot.index
        self._stored_nodes_by_kind = [snapshot.nodes_of(kind) for kind in snapshot.shape.kinds]
        self._arrays = snapshot.files.arrays(snapshot.manifest, private=True)
        self._lock = threading.Lock()
        self._graph = graph_of(self._arrays)
        self._ids = Texts(
            read_only(self._arrays["id_offsets"]), read_only(self._arrays["id_bytes"])
        )
        self._first_spare_node = snapshot.node_count
        self._review_node = self._first_spare_node + REVIEW
        # The review owns all the spare slots, so the spare nodes after it have empty lists.
        offsets = self._arrays["offsets"]
        self._first_spare_slot = int(offsets[self._review_node])
        offsets[self._review_node + 1 :] = self._first_spare_slot + LINKS_PER_REVIEW

    @contextmanager
    def holding(self, review: FreshReview) -> Iterator[tuple[Graph, Texts]]:
        """Give a graph in which the review is the node after the snapshot's last, and its ids.

        Both are valid only within the `with` block. Other threads wait until that ends.
        """
        with self._lock:
            self._write_review(review)
            yield self._graph, self._ids

    def _write_review(self, review: FreshReview) -> None:
        arrays = self._arrays
        ids = _ids_by_kind(review)
        priors = {
            REVIEW: review.prior,
            REVIEWER: review.reviewer_prior,
            PRODUCT: review.product_prior,
        }
        for kind in sorted(ids):  # In order, since each id starts where the one before it ends.
            self._write_spare_node(self._first_spare_node + kind, ids[kind], priors[kind])

        links = []
        belief = arrays["priors"][self._review_node].copy()
        for edge_type, kind in enumerate(_LINKED_KINDS):
            link = self._link_to(self._stored_or_spare_node(kind, ids[kind]), edge_type)
            links.append(link)
            belief *= link.message
        arrays["log_beliefs"][self._review_node] = _normalised_logs(belief)

        links.sort(key=attrgetter("leaf_odds"))  # The searches need every list to ascend in these.
        for slot, link in enumerate(links, start=self._first_spare_slot):
            arrays["neighbors"][slot] = link.linked_node
            arrays["types"][slot] = link.slot_type
            arrays["leaf_odds"][slot] = link.leaf_odds
            arrays["messages"][slot] = link.message
            if link.linked_node >= self._first_spare_node:
                self._write_belief_of_new_node(link, belief)

    def _write_spare_node(self, node: int, node_id: str, spam_prior: float | None) -> None:
        """Write a node's id and its prior, which is also its belief so far."""
        arrays = self._arrays
        text = node_id.encode() + b"\0"
        start = arrays["id_offsets"][node]
        arrays["id_bytes"][start : start + len(text)] = np.frombuffer(text, np.uint8)
        arrays["id_offsets"][node + 1] = start + len(text)
        if spam_prior is None:
            spam_prior = _UNKNOWN_PRIOR
        prior = arrays["priors"][node]
        prior[GENUINE], prior[SPAM] = 1 - spam_prior, spam_prior
        arrays["log_beliefs"][node] = _normalised_logs(prior)

    def _stored_or_spare_node(self, kind: int, node_id: str) -> int:
        stored_node = self._index.find(node_id, self._stored_nodes_by_kind[kind])
        return stored_node if stored_node >= 0 else self._first_spare_node + kind

    def _link_to(self, linked_node: int, edge_type: int) -> _LinkSlot:
        slot_type = source_slot_type(edge_type)
        potential = self._graph.potentials.matrices[slot_type]
        message = potential @ np.exp(self._arrays["log_beliefs"][linked_node])
        leaf_message = potential @ self._arrays["priors"][linked_node]
        leaf_odds = min(max(leaf_message[SPAM] / leaf_message[GENUINE], TINY), HUGE)
        return _LinkSlot(linked_node, slot_type, leaf_odds, message / message.sum())

    def _write_belief_of_new_node(self, link: _LinkSlot, review_belief: Floats) -> None:
        """Write the belief of a new reviewer or product, whose only neighbour is this review."""
        potential = self._graph.potentials.matrices[link.slot_type]
        message_from_review = (review_belief / link.message) @ potential
        belief = self._arrays["priors"][link.linked_node] * message_from_review
        self._arrays["log_beliefs"][link.linked_node] = _normalised_logs(belief)


def find_stored_review(snapshot: Snapshot, review: FreshReview) -> int | None:
    """Return a fresh review's node if a build has taken the review in meanwhile, or else None.

    Explaining such a review as fresh would count its stored copy as evidence about itself. Raises
    InputError if the stored review with this id has another reviewer or product.
    """
    if not snapshot.is_review_network:
        return None
    node = snapshot.index.find(review.review_id, snapshot.nodes_of(snapshot.shape.scored_kind))
    if node < 0:
        return None
    ids = _ids_by_kind(review)
    for kind, (slot,) in zip(_LINKED_KINDS, snapshot.link_slots(np.array([node])), strict=True):
        given_node = snapshot.index.find(ids[kind], snapshot.nodes_of(snapshot.shape.kinds[kind]))
        if given_node != snapshot.arrays["neighbors"][slot]:
            raise taken_id_error(review)
    return node


def taken_id_error(review: FreshReview) -> InputError:
    """The error for a fresh review that has the id of a different review."""
    return InputError(
        f"The snapshot has a review {quoted(review.review_id)} with another reviewer or "
        "product. Give the fresh review an id of its own."
    )


def require_review_network(snapshot: Snapshot) -> None:
    """Raise InputError if the snapshot is of a graph that cannot hold a fresh review."""
    if not snapshot.is_review_network:
        raise InputError(
            "A fresh review can only be explained in a review network, and this snapshot "
            "holds another kind of graph. Give the id of one of its nodes instead."
        )


def _ids_by_kind(review: FreshReview) -> dict[int, str]:
    return {REVIEW: review.review_id, REVIEWER: review.reviewer_id, PRODUCT: review.product_id}


def _normalised_logs(belief: Floats) -> list[float]:
    values = belief.tolist()  # For two values, plain floats are faster than numpy.
    total = sum(values)
    return [math.log(value / total) if value else LOG_ZERO for value in values]
