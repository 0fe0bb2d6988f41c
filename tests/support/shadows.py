"""Stores with shadows, driven as a keeper would drive them but without a service."""

import json

import graphexp
from graphexp.engine.live.ledger import Epoch, Ledger
from graphexp.engine.shadows import changing
from graphexp.engine.snapshot.layout import SHADOW_SCORES_TABLE
from graphexp.inputs.building import folding
from graphexp.v1 import log_pb2
from tests.support.detectors import STEADY_FEATURES, detector
from tests.support.live import archive_events


def candidate(seed=0, **fields):
    """A made-up detector for a `World` with computed priors."""
    thresholds = ((1, 0.5), (2, 0.45))
    return detector(STEADY_FEATURES, thresholds, seed) | {"version": 2, "name": "next"} | fields


def new_events(world, count):
    """As `world.events`, without the repeats that a service would not have logged."""
    earlier = set(map(id, world.sent))
    events = {id(event): event for event in world.events(count)}
    return [event for key, event in events.items() if key not in earlier]


def add_shadow(store, content, name=""):
    return changing.add_shadow(store, graphexp.open_snapshot(store), json.dumps(content), name)


def switch_to(store, snapshot):
    ledger = Ledger(store)
    ledger.record_epoch(Epoch(snapshot.id, snapshot.position, ledger.last_position() + 1, 0.0))
    switch = log_pb2.LoggedEvent(switch=log_pb2.Switch(snapshot_id=snapshot.id))
    return archive_events(store, [switch])


def compact(store, meanwhile=()):
    """Some events may come between the fold and the switch."""
    snapshot = folding.compact(store, Ledger(store).last_position())
    if meanwhile:
        archive_events(store, meanwhile)
    return switch_to(store, snapshot)


def scores_now(store, name="next"):
    return folding.snapshot_of_now(store, [name]).table(SHADOW_SCORES_TABLE)
