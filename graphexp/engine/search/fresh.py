"""Places a review that is newer than the snapshot in the graph, without changing the snapshot.

The arrays end in blank rows. A private, copy-on-write mapping fills them with the review and any
new account, which dirties a few pages and nothing else; every kernel then works unchanged. The
review lists its accounts, but they do not list it, so their messages to it are their beliefs,
passed through the potential.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from graphexp.common.options import FreshReview
from graphexp.engine.model.arrays import HUGE, LOG_ZERO, TINY, Floats, frozen
from graphexp.engine.search.graph import Graph, graph_of
from graphexp.engine.search.wire import Texts
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError, quoted

_UNKNOWN_PRIOR = 0.5  # An account that nothing is known of pushes neither way.


class Overlay:
    def __init__(self, snapshot: Snapshot) -> None:
        if not snapshot.is_review_network:
            raise InputError("This snapshot is no review network; explain its nodes by id.")
        self._index, self._nodes = snapshot.index, snapshot.node_count
        self._accounts = snapshot.nodes_of("reviewer"), snapshot.nodes_of("product")
        self._arrays = snapshot.files.arrays(snapshot.manifest, private=True)
        self._lock = threading.Lock()
        self._graph = graph_of(self._arrays)
        self._ids = frozen(self._arrays["id_offsets"]), frozen(self._arrays["id_bytes"])
        self._slot = int(self._arrays["offsets"][self._nodes])
        self._arrays["offsets"][self._nodes + 1 :] = self._slot + 2

    @contextmanager
    def holding(self, review: FreshReview) -> Iterator[tuple[Graph, Texts]]:
        """The graph and ids in which the review is the node after the snapshot's last."""
        with self._lock:
            self._place(review)
            yield self._graph, self._ids

    def _place(self, review: FreshReview) -> None:
        arrays, node = self._arrays, self._nodes
        names = review.review_id, review.reviewer_id, review.product_id
        priors = review.prior, review.reviewer_prior, review.product_prior
        for spare, (name, given) in enumerate(zip(names, priors, strict=True), start=node):
            text, start = name.encode() + b"\0", arrays["id_offsets"][spare]
            arrays["id_bytes"][start : start + len(text)] = np.frombuffer(text, np.uint8)
            arrays["id_offsets"][spare + 1] = start + len(text)
            prior = _UNKNOWN_PRIOR if given is None else given
            arrays["priors"][spare] = 1 - prior, prior
            arrays["log_beliefs"][spare] = _log_normalised(arrays["priors"][spare])

        links, belief = [], arrays["priors"][node].copy()
        for side, among in enumerate(self._accounts):
            known = self._index.find(names[side + 1], among)
            account = known if known >= 0 else node + 1 + side
            matrix = self._graph.potentials.matrices[2 * side]
            message = matrix @ np.exp(arrays["log_beliefs"][account])
            leaf = matrix @ arrays["priors"][account]
            odds = min(max(leaf[1] / leaf[0], TINY), HUGE)
            links.append((odds, side, account, message / message.sum()))
            belief *= links[-1][3]
        arrays["log_beliefs"][node] = _log_normalised(belief)
        for slot, (odds, side, account, message) in enumerate(sorted(links), start=self._slot):
            arrays["neighbors"][slot], arrays["types"][slot] = account, 2 * side
            arrays["leaf_odds"][slot], arrays["messages"][slot] = odds, message
            if account > node:  # A new account's belief rests on this review alone.
                back = (belief / message) @ self._graph.potentials.matrices[2 * side]
                arrays["log_beliefs"][account] = _log_normalised(arrays["priors"][account] * back)


def stored_as(snapshot: Snapshot, review: FreshReview) -> int:
    """Its node, if a build has taken it in meanwhile, or -1. A copy would be its own evidence."""
    if not snapshot.is_review_network:
        return -1
    node = snapshot.index.find(review.review_id, snapshot.nodes_of("review"))
    if node < 0:
        return -1
    stored = [
        snapshot.arrays["neighbors"][slot[0]] for slot in snapshot.link_slots(np.array([node]))
    ]
    given = (review.reviewer_id, "reviewer"), (review.product_id, "product")
    if stored != [snapshot.index.find(name, snapshot.nodes_of(kind)) for name, kind in given]:
        raise InputError(
            f"The snapshot has a review {quoted(review.review_id)} with another reviewer or "
            "product. Give the fresh review an id of its own."
        )
    return node


def _log_normalised(values: Floats) -> list[float]:
    pair = values.tolist()
    return [math.log(value / sum(pair)) if value else LOG_ZERO for value in pair]
