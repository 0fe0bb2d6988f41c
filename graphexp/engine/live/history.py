"""The snapshot's behaviour, which the prior of a new review is computed against."""

from collections.abc import Iterable
from itertools import starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR, RATING, REVIEW_COUNT
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.detector.learned import Term
from graphexp.engine.features.behaviour import (
    LINKED_FEATURES,
    LOW_IS_SUSPICIOUS,
    REVIEW_FEATURES,
    Behaviour,
    features_of,
    scale_ratings,
)
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats, Ints, read_only
from graphexp.engine.graph.shape import REVIEW_NETWORK
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.engine.snapshot import Snapshot

# The places of the features in `History.scales`. First come `REVIEW_FEATURES` or `LINKED_FEATURES`,
# and then those that only learned priors have.
RATING_PLACE, REVIEW_COUNT_PLACE, GIVEN_PRIOR_PLACE, FIRST_COLUMN_PLACE = (
    len(LINKED_FEATURES) + further for further in range(4)
)

NO_COLUMN = -1
SCALE = np.dtype(
    [("column", "i8"), ("first", "i8"), ("end", "i8"), ("sign", "f8"), ("if_missing", "f8")]
)
"""One feature of one kind: its column, its part of `History.values`, -1 if low is suspect, and the
tail of a missing value."""


class _Steps(NamedTuple):
    """How the values of one feature map to tails, as `History` describes it."""

    name: str
    sign: int
    values: NDArray[np.float32]
    tails: Floats
    if_missing: float


class History(NamedTuple):
    """What the kernels need of the snapshot to compute a prior."""

    ratings: Floats
    """(reviews,): from 0 to 1, or NaN. Empty if the snapshot has none."""
    days: Floats
    """(reviews,): whole days since 1970, or NaN. Empty if the snapshot has none."""
    products: Floats
    """(products, 3): the sum and the number of each one's ratings, and its first day."""
    scales: NDArray[np.void]
    """(kinds, places) of `SCALE`."""
    values: NDArray[np.float32]
    """For each scale, the distinct values times its sign, ascending, and then infinity."""
    tails: Floats
    """The tail probability of each of those values."""
    learned_base: float
    """That of the detector's learned prior, or NaN.

    With one, the values are the edges of its steps, and the tails are what those steps add.
    """


def read_history(snapshot: Snapshot, tables: StoredTables) -> tuple[History, dict[str, list[str]]]:
    """Return the snapshot's history, and for each kind of node the names of its features."""
    behaviour, learned = stored_behaviour(snapshot, tables), snapshot.learned_prior
    columns = [COLUMN_PREFIX + name for name in learned.columns] if learned else []
    further = (RATING, REVIEW_COUNT, GIVEN_PRIOR, *columns)
    further_places = {name: place for place, name in enumerate(further, RATING_PLACE)}
    scales = np.zeros((len(REVIEW_NETWORK.kinds), FIRST_COLUMN_PLACE + len(columns)), SCALE)
    scales["column"] = NO_COLUMN
    names: dict[str, list[str]] = {}
    all_values, all_tails = [np.zeros(0, np.float32)], [np.zeros(0)]
    first = 0
    for kind_number, kind in enumerate(REVIEW_NETWORK.kinds):
        known = REVIEW_FEATURES if kind == REVIEW_NETWORK.scored_kind else LINKED_FEATURES
        all_steps: Iterable[_Steps]
        if learned:
            all_steps = map(_learned_steps, learned.terms_of(kind))
        else:
            all_steps = starmap(_tail_steps, _features(snapshot, behaviour, kind))
        for column, steps in enumerate(all_steps):
            place = known.index(steps.name) if steps.name in known else further_places[steps.name]
            end = first + len(steps.values)
            scales[kind_number, place] = column, first, end, steps.sign, steps.if_missing
            first = end
            names.setdefault(kind, []).append(steps.name)
            all_values.append(steps.values)
            all_tails.append(steps.tails)
    history = History(
        ratings=read_only(np.zeros(0) if behaviour.ratings is None else behaviour.ratings),
        days=read_only(np.zeros(0) if behaviour.days is None else behaviour.days),
        products=read_only(_product_totals(behaviour)),
        scales=read_only(scales),
        values=read_only(np.concatenate(all_values)),
        tails=read_only(np.concatenate(all_tails)),
        learned_base=learned.base if learned else np.nan,
    )
    return history, names


def whole_days(seconds: Floats) -> Floats:
    """Turn Unix seconds into the days of `History.days`."""
    return np.floor(seconds / SECONDS_PER_DAY)


def stored_behaviour(snapshot: Snapshot, tables: StoredTables) -> Behaviour:
    """Return the links, the ratings and the days of the snapshot's reviews."""
    reviews = snapshot.default_targets()
    reviewers, products = (scratch.zeros(len(reviews), np.int32) for _ in range(2))
    ratings, days = tables.read_column("rating"), tables.read_column("time")
    for rows in scratch.blocks(len(reviews)):
        reviewer_nodes, product_nodes = snapshot.linked_nodes(reviews[rows])
        reviewers[rows] = reviewer_nodes - snapshot.nodes_of("reviewer").start
        products[rows] = product_nodes - snapshot.nodes_of("product").start
        if ratings is not None and tables.rating_scale:
            ratings[rows] = scale_ratings(ratings[rows], *tables.rating_scale)
        if days is not None:
            days[rows] = whole_days(days[rows])
    return Behaviour(reviewers, products, ratings, days)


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


def _tail_steps(name: str, feature: NDArray[np.floating]) -> _Steps:
    """Return the distinct values, and for each the share of the nodes with at least that value."""
    sign = -1 if name in LOW_IS_SUSPICIOUS else 1
    signed = sign * feature.astype(np.float32)
    values, counts = np.unique(signed[~np.isnan(signed)], return_counts=True)
    at_least: Ints = counts[::-1].cumsum()[::-1]
    # A value above all of the snapshot's is the only one of its height.
    tails = np.append(at_least, 1) / max(counts.sum(), 1)
    return _Steps(name, sign, np.append(values, np.float32(np.inf)), tails, if_missing=np.nan)


def _learned_steps(term: Term) -> _Steps:
    edges = np.array([*term.edges, np.inf], np.float32)
    return _Steps(term.feature, 1, edges, np.array(term.added), term.if_missing)


def _product_totals(behaviour: Behaviour) -> Floats:
    count = behaviour.node_count("product")
    sums, rated, first_days = np.zeros(count), np.zeros(count), np.full(count, np.inf)
    if behaviour.ratings is not None:
        sums += np.bincount(behaviour.products, np.nan_to_num(behaviour.ratings), count)
        rated += np.bincount(behaviour.products, ~np.isnan(behaviour.ratings), count)
    if behaviour.days is not None:
        np.fmin.at(first_days, behaviour.products, behaviour.days)
    return np.column_stack([sums, rated, first_days])
