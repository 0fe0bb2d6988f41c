"""Which accounts' labels trained a detector, and so cannot judge it."""

import heapq

import numpy as np
import polars as pl
import xxhash

from graphexp.engine.detector.detector import Detector, Training
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats, Indices
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live.stored_tables import links_digest
from graphexp.engine.snapshot import Snapshot

_KEPT_DIGESTS = 64
_LEAST_KNOWN_DIGESTS = 3  # Two data sets that number their ids alike can share a pair by chance.


def account_draws(reviewer_ids: pl.Series, seed: int) -> Floats:
    """Returns a number from 0 to 1 for each id, which no other account or later snapshot changes.

    The accounts with the lowest draws train a detector. Detector files rely on this very formula.
    """
    hashes = [xxhash.xxh3_64_intdigest(text.encode(), seed) for text in reviewer_ids.to_list()]
    return (np.array(hashes, np.uint64) >> np.uint64(11)) / 2.0**53


def training_on(reviews: pl.DataFrame, seed: int, share: float) -> Training:
    """Describes a training on the labels of these rows of a review table."""
    least = heapq.nsmallest(_KEPT_DIGESTS, _digests(reviews))
    return Training(seed, share, tuple(f"{digest:016x}" for digest in least))


def may_have_trained(
    snapshot: Snapshot, reviews: Indices, detector: Detector | None = None
) -> Flags | None:
    """Returns for each review whether it has a label, and its account trained the detector.

    An account that is newer than the detector counts too if its draw is low, which errs safely.
    None means that the detector, by default the snapshot's, has seen none of these labels.
    """
    training = (detector or snapshot.detector).training
    if training is None or not snapshot.table_columns("reviews"):
        return None
    trained = scratch.zeros(len(snapshot.nodes_of()), np.bool_)
    of_training, known = {int(digest, 16) for digest in training.digests}, set[int]()
    for rows, part in snapshot.table_parts("reviews", ["reviewer_id", "product_id"]):
        labelled = np.flatnonzero(snapshot.labels[rows] != NO_CLASS)
        is_drawn = account_draws(part["reviewer_id"][labelled], training.seed) < training.share
        trained[rows.start + labelled[is_drawn]] = True
        if len(known) < _LEAST_KNOWN_DIGESTS:
            known |= _digests(part.filter(trained[rows])) & of_training
    return scratch.by_blocks(trained.take, reviews) if len(known) >= _LEAST_KNOWN_DIGESTS else None


def _digests(reviews: pl.DataFrame) -> set[int]:
    return set(map(links_digest, reviews["reviewer_id"].to_list(), reviews["product_id"].to_list()))
