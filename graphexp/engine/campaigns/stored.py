"""The signals and the campaigns of a snapshot."""

from weakref import WeakKeyDictionary

import numpy as np

from graphexp.engine.campaigns.found import Found
from graphexp.engine.campaigns.merging import merge
from graphexp.engine.campaigns.names import Names
from graphexp.engine.decisions.standings import standings_of
from graphexp.engine.graph.arrays import Ints
from graphexp.engine.signals.history import Source
from graphexp.engine.signals.search import Search
from graphexp.engine.signals.signal import Signal, signals_from_json
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE, SIGNALS_FILE
from graphexp.v1 import audit_pb2 as pb

_found: WeakKeyDictionary[Snapshot, Found] = WeakKeyDictionary()


def campaigns_of(snapshot: Snapshot, names: Names | None) -> Found:
    if snapshot not in _found:
        _found[snapshot] = Found(signals_of(snapshot), names)
    return _found[snapshot]


def listed_campaigns(snapshot: Snapshot, names: Names | None) -> pb.ListCampaignsResponse:
    """Return all of them, with the snapshot's decisions. Dismissals are not applied."""
    decisions = standings_of(snapshot).decisions if snapshot.has_had_decisions else {}
    return campaigns_of(snapshot, names).listed(snapshot, decisions, snapshot.position)


def in_campaigns(snapshot: Snapshot) -> tuple[Ints, Ints]:
    """Return the reviews that are in a campaign, ascending, and the number of each one's.

    A removed review is numbered by its row in their table, counting on from the other reviews.
    """
    campaign_of: dict[int, int] = {}
    for number, merged in enumerate(merge(signals_of(snapshot))):
        present = snapshot.find_all(merged.campaign.review_ids).tolist()
        campaign_of |= dict.fromkeys([*present, *merged.removed_numbers], number)
    reviews = sorted(campaign_of)
    return np.array(reviews, np.int64), np.array([campaign_of[each] for each in reviews], np.int64)


def signals_of(snapshot: Snapshot) -> list[Signal]:
    """Return those that its build found. One of an earlier format is searched now."""
    if SIGNALS_FILE in snapshot.manifest["files"]:
        return signals_from_json(snapshot.files.content(SIGNALS_FILE)[:])
    if not snapshot.is_review_network or "time" not in snapshot.table_columns("reviews"):
        return []
    return Search(source_of(snapshot), snapshot.index.id_of).everywhere()


def source_of(snapshot: Snapshot) -> Source:
    return Source(
        kinds=snapshot.kinds,
        offsets=snapshot.arrays["offsets"],
        neighbors=snapshot.arrays["neighbors"],
        ratings=snapshot.read_review_numbers("rating"),
        times=snapshot.read_review_numbers("time"),
        rating_scale=snapshot.rating_scale,
        removed=snapshot.table(REMOVED_REVIEWS_TABLE),
        find=lambda kind, ids: snapshot.index.find_stored(ids, snapshot.nodes_of(kind)),
    )
