"""The snapshot's behaviour, which the prior of a new review is computed against."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.live.stored import StoredTables
from graphexp.engine.model.arrays import Floats, Ints, read_only
from graphexp.engine.model.features import LOW_IS_SUSPICIOUS, Behaviour, features_of, scale_ratings
from graphexp.engine.model.shape import REVIEW_NETWORK
from graphexp.engine.snapshot import Snapshot

REVIEW_FEATURES = (
    "rating_deviation",
    "extreme_rating",
    "thresholded_deviation",
    "early_time_frame",
    "sole_review",
)
LINKED_FEATURES = (
    "positive_share",
    "negative_share",
    "mean_rating_deviation",
    "rating_entropy",
    "most_reviews_in_a_day",
    "burstiness",
    "time_gap_entropy",
)
"""Those of a reviewer or a product."""

NO_COLUMN = -1
SCALE = np.dtype([("column", "i8"), ("first", "i8"), ("end", "i8"), ("sign", "f8")])
"""One feature of one kind: its column, its part of `History.values`, and -1 if low is suspect."""


class History(NamedTuple):
    """What the kernels need of the snapshot to compute a prior."""

    ratings: Floats
    """(reviews,): from 0 to 1, or NaN. Empty if the snapshot has none."""
    days: Floats
    """(reviews,): whole days since 1970, or NaN. Empty if the snapshot has none."""
    products: Floats
    """(products, 3): the sum and the number of each one's ratings, and its first day."""
    scales: NDArray[np.void]
    """(kinds, features) of `SCALE`, with the features in the order of the tuples above."""
    values: NDArray[np.float32]
    """For each scale, the distinct values times its sign, ascending, and then infinity."""
    tails: Floats
    """The tail probability of each of those values."""


def read_history(snapshot: Snapshot, tables: StoredTables) -> tuple[History, dict[str, list[str]]]:
    """Return the snapshot's history, and for each kind of node the names of its features."""
    behaviour = _behaviour(snapshot, tables)
    scales = np.zeros((len(REVIEW_NETWORK.kinds), len(LINKED_FEATURES)), SCALE)
    scales["column"] = NO_COLUMN
    names: dict[str, list[str]] = {}
    all_values, all_tails = [np.zeros(0, np.float32)], [np.zeros(0)]
    first = 0
    for kind_number, kind in enumerate(REVIEW_NETWORK.kinds):
        known = REVIEW_FEATURES if kind == REVIEW_NETWORK.scored_kind else LINKED_FEATURES
        for column, (name, feature) in enumerate(_features(snapshot, behaviour, kind)):
            sign = -1 if name in LOW_IS_SUSPICIOUS else 1
            values, tails = _distribution(sign * feature.astype(np.float32))
            scales[kind_number, known.index(name)] = column, first, first + len(values), sign
            first += len(values)
            names.setdefault(kind, []).append(name)
            all_values.append(values)
            all_tails.append(tails)
    history = History(
        ratings=read_only(np.zeros(0) if behaviour.ratings is None else behaviour.ratings),
        days=read_only(np.zeros(0) if behaviour.days is None else behaviour.days),
        products=read_only(_product_totals(behaviour)),
        scales=read_only(scales),
        values=read_only(np.concatenate(all_values)),
        tails=read_only(np.concatenate(all_tails)),
    )
    return history, names


def whole_days(seconds: Floats) -> Floats:
    """Turn Unix seconds into the days of `History.days`."""
    return np.floor(seconds / SECONDS_PER_DAY)


def _behaviour(snapshot: Snapshot, tables: StoredTables) -> Behaviour:
    slots = snapshot.link_slots(snapshot.default_targets())
    reviewers, products = (
        snapshot.arrays["neighbors"].take(link_slots).astype(np.int32) - snapshot.nodes_of(kind)[0]
        for kind, link_slots in zip(("reviewer", "product"), slots, strict=True)
    )
    ratings, seconds = tables.read_column("rating"), tables.read_column("time")
    if ratings is not None and tables.rating_scale:
        ratings = scale_ratings(ratings, *tables.rating_scale)
    return Behaviour(reviewers, products, ratings, None if seconds is None else whole_days(seconds))


def _features(
    snapshot: Snapshot, behaviour: Behaviour, kind: str
) -> Iterable[tuple[str, NDArray[np.floating]]]:
    """Return each feature of all nodes of a kind. A snapshot lacks those of given priors."""
    stored_names, nodes = snapshot.manifest["features"].get(kind, []), snapshot.nodes_of(kind)
    stored = snapshot.arrays["feature_values"][nodes.start : nodes.stop, : len(stored_names)]
    if stored_names and not np.isnan(stored[:, -1]).any():
        return zip(stored_names, stored.T, strict=True)
    if stored_names or behaviour.ratings is not None or behaviour.days is not None:
        return features_of(behaviour, kind)
    return ()


def _distribution(feature: NDArray[np.float32]) -> tuple[NDArray[np.float32], Floats]:
    """Return the distinct values, and for each the share of the nodes with at least that value."""
    values, counts = np.unique(feature[~np.isnan(feature)], return_counts=True)
    at_least: Ints = counts[::-1].cumsum()[::-1]
    # A value above all of the snapshot's is the only one of its height.
    tails = np.append(at_least, 1) / max(counts.sum(), 1)
    return np.append(values, np.float32(np.inf)), tails


def _product_totals(behaviour: Behaviour) -> Floats:
    count = behaviour.node_count("product")
    sums, rated, first_days = np.zeros(count), np.zeros(count), np.full(count, np.inf)
    if behaviour.ratings is not None:
        sums += np.bincount(behaviour.products, np.nan_to_num(behaviour.ratings), count)
        rated += np.bincount(behaviour.products, ~np.isnan(behaviour.ratings), count)
    if behaviour.days is not None:
        np.fmin.at(first_days, behaviour.products, behaviour.days)
    return np.column_stack([sums, rated, first_days])
