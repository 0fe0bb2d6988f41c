"""The snapshot's behaviour and scales, against which the priors of later events are computed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.detector.priors import suspicious_steps
from graphexp.engine.detector.steps import Steps
from graphexp.engine.features.behaviour import Behaviour, ReviewColumns
from graphexp.engine.features.definitions import FEATURES, scale_ratings
from graphexp.engine.features.evaluation import FEATURE_COUNT, PLACES
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import (
    SLOTS_PER_EDGE,
    Floats,
    Ints,
    Singles,
    owners_of,
    read_only,
)
from graphexp.engine.graph.shape import NO_LINK, REVIEW_KINDS
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import OVERRIDES_TABLE
from graphexp.errors import SnapshotError, quoted

# In `Baseline.scales`, these follow the `PLACES` of the features of behaviour.
GIVEN_PRIOR_PLACE, FIRST_COLUMN_PLACE = FEATURE_COUNT, FEATURE_COUNT + 1

NO_COLUMN = -1
SCALE = np.dtype(
    [
        (
            "column",
            "i8",
        ),  # Where a node keeps the feature; `NO_COLUMN` if the prior has no use for it.
        ("first", "i8"),  # Its part of `Baseline.edges`.
        ("end", "i8"),
        ("sign", "f8"),
        ("if_missing", "f8"),
        ("least_reviews", "i8"),
        ("followed_up_to", "i8"),
    ]
)
"""One feature of one kind of node. The other fields are those of `Steps` and of `Feature`."""


class Baseline(NamedTuple):
    """What the kernels need of the snapshot to compute a prior."""

    columns: ReviewColumns
    scales: NDArray[np.void]
    """(kinds, places) of `SCALE`."""
    edges: Singles
    """Those of each scale's `Steps`, and then infinity, so that they line up with the scores."""
    scores: Floats
    learned_base: float
    """That of the detector's learned prior, or NaN."""
    is_centred: bool
    resting_priors: Floats
    """(kinds of link,)"""
    overridden_nodes: Ints
    """This and the next are the snapshot's `OVERRIDES_TABLE`."""
    overrides: Floats
    """(nodes, 3): the own prior, and the two fields of the `Override`."""


def read_baseline(
    snapshot: Snapshot, tables: StoredTables
) -> tuple[Baseline, dict[str, list[str]]]:
    """Return the snapshot's baseline, and for each kind of node the names of its features."""
    behaviour, learned = stored_behaviour(snapshot, tables), snapshot.detector.prior
    own_columns = [COLUMN_PREFIX + name for name in learned.columns] if learned else []
    past_features = learned.past_features if learned else []  # An event has them as columns too.
    further_places = enumerate([GIVEN_PRIOR, *own_columns, *past_features], GIVEN_PRIOR_PLACE)
    places = PLACES | {name: place for place, name in further_places}
    scales = np.zeros((len(snapshot.kinds), len(places)), SCALE)
    scales["column"] = NO_COLUMN
    names: dict[str, list[str]] = {}
    edges, scores = [np.zeros(0, np.float32)], [np.zeros(0)]
    for number, kind in enumerate(snapshot.kinds):
        of_kind = learned.steps_of(kind) if learned else _tail_steps(snapshot, behaviour, kind)
        for column, (name, steps) in enumerate(of_kind.items()):
            scale = scales[number, places[name]]
            scale["column"], scale["first"] = column, sum(map(len, edges))
            scale["end"] = scale["first"] + len(steps.edges)
            scale["sign"], scale["if_missing"] = steps.sign, steps.if_missing
            if feature := FEATURES.get(name):
                scale["followed_up_to"] = feature.followed_up_to
                if learned and kind == "reviewer":
                    scale["least_reviews"] = feature.least_reviews
            names.setdefault(kind, []).append(name)
            edges += [steps.edges, np.full(1, np.inf, np.float32)]
            scores.append(steps.scores)
    detector, overrides = snapshot.detector, snapshot.table(OVERRIDES_TABLE)
    columns = np.zeros((0, 4)) if overrides is None else overrides.to_numpy()
    baseline = Baseline(
        columns=behaviour.columns,
        scales=read_only(scales),
        edges=read_only(np.concatenate(edges)),
        scores=read_only(np.concatenate(scores)),
        learned_base=learned.base if learned else np.nan,
        is_centred=detector.is_centred,
        resting_priors=read_only(np.array(list(map(detector.resting_prior, snapshot.shape.links)))),
        overridden_nodes=read_only(columns[:, 0].astype(np.int64)),
        overrides=read_only(columns[:, 1:]),
    )
    return baseline, names


def on_scale(ratings: Floats, tables: StoredTables) -> Floats:
    """Turn ratings into those of `Behaviour.ratings`. With a given prior, one may be beyond."""
    if tables.rating_scale is None:
        return np.full(len(ratings), np.nan)
    return scale_ratings(ratings.clip(*tables.rating_scale), *tables.rating_scale)


def whole_days(seconds: Floats) -> Floats:
    """Turn Unix seconds into the days of `Behaviour.days`."""
    return np.floor(seconds / SECONDS_PER_DAY)


def stored_behaviour(snapshot: Snapshot, tables: StoredTables) -> Behaviour:
    """Return the links, the ratings and the days of the snapshot's reviews."""
    arrays, links, count = snapshot.arrays, snapshot.shape.links, snapshot.kinds["review"]
    first_nodes = np.array([snapshot.nodes_of(kind).start for kind in links])
    linked = scratch.full((len(links), count), NO_LINK, np.int32)
    for slots in scratch.blocks(int(arrays["offsets"][count])):
        link, reviews = (
            arrays["types"][slots] // SLOTS_PER_EDGE,
            owners_of(arrays["offsets"], slots),
        )
        linked[link, reviews] = arrays["neighbors"][slots] - first_nodes[link]
    ratings, days = map(snapshot.read_review_numbers, ("rating", "time"))
    for rows in scratch.blocks(count):
        if ratings is not None:
            ratings[rows] = on_scale(ratings[rows], tables)
        if days is not None:
            days[rows] = whole_days(days[rows])
    return Behaviour(dict(zip(links, linked, strict=True)), ratings, days)


def _tail_steps(snapshot: Snapshot, behaviour: Behaviour, kind: str) -> Mapping[str, Steps]:
    """A snapshot lacks the features of nodes whose priors were given, so those are computed."""
    names, nodes = snapshot.manifest["features"].get(kind, []), snapshot.nodes_of(kind)
    if kind not in REVIEW_KINDS:
        return {}
    if unknown := [name for name in names if name not in FEATURES]:
        raise SnapshotError(
            f"Snapshot {snapshot.id} has the feature {quoted(unknown[0])}, which this release "
            "cannot compute. Upgrade graphexp-audit, or build the snapshot with this release."
        )
    stored = snapshot.arrays["feature_values"][nodes.start : nodes.stop, : len(names)]
    is_centred = snapshot.detector.is_centred
    if names and not np.isnan(stored[:, -1]).any():
        values = dict(zip(names, stored.T, strict=True))
    elif names or is_centred or behaviour.ratings is not None or behaviour.days is not None:
        values = behaviour.features(kind)
    else:
        return {}
    values = {name: values[name] for name in names or values}
    return suspicious_steps(kind, values, is_centred=is_centred)
