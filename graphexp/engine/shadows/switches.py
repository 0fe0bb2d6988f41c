"""Rolls a store back, and finds where a promotion or a rollback has taken effect."""

from collections.abc import Collection
from contextlib import suppress

from graphexp.engine.live.ledger import Epoch, Ledger
from graphexp.engine.live.ledger.store_checks import check_can_return_to
from graphexp.engine.live.served_detectors import served_name
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.errors import InputError, NotFoundError, SnapshotError, quoted
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb


def roll_back(root: Location, snapshot_id: str | None = None) -> Snapshot:
    """Make a snapshot the current one: by default, that of the build before."""
    store.read_index(root)  # This refuses a folder that is not a store.
    # Opening a snapshot verifies it, so that a damaged one never becomes current.
    snapshot = open_snapshot(store.folder_of(root, snapshot_id or store.previous(root)))
    check_can_return_to(root, snapshot)
    shadows = Shadows(root)
    with suppress(SnapshotError):  # A damaged snapshot or index must not stand in the way.
        if shadows.read().entries:
            shadows.note_roles(open_snapshot(root))
    store.select(root, snapshot.id)
    with suppress(SnapshotError):
        shadows.note_roles(snapshot)
    return snapshot


def build_of(root: Location, snapshot_id: str) -> int:
    for entry in store.read_numbered_index(root).snapshots:
        if entry.id == snapshot_id:
            return entry.build
    raise NotFoundError(f"The store has no snapshot {quoted(snapshot_id)}. List its snapshots.")


def promoted_build(root: Location, name: str) -> int:
    """Return the build of the promotion that was asked for, or 0 while it is being made."""
    promotion = Shadows(root).read().promotion
    if promotion is None or promotion.name != name:
        raise InputError(f"Another promotion has followed that of {quoted(name)}. List them.")
    if promotion.problem:
        raise SnapshotError(f"Could not promote {quoted(name)}. {promotion.problem}")
    return promotion.build


def switch_to_build(root: Location, build: int, after: int) -> Epoch | None:
    """Return the build's first epoch after a position, or None while that is still to come."""
    index, ledger = store.read_numbered_index(root), Ledger(root)
    of_build = {entry.id for entry in index.snapshots if entry.build == build}
    last = ledger.last_position()
    for epoch in ledger.epochs():
        if after < epoch.since <= last and epoch.snapshot_id in of_build:
            return epoch
    if index.current not in of_build:
        raise InputError("Another build has become current meanwhile. List the detectors.")
    return None


def describe_switch(
    root: Location, former: Snapshot, new: Snapshot, position: int, verdicts: Collection[bool]
) -> pb.DetectorSwitch:
    goes_on = [each.name for each in Shadows(root).read().beside(new) if each.serves(former)]
    former_name = goes_on[0] if goes_on else served_name(former)
    switch = counted_switch(served_name(new), former_name, position, verdicts)
    switch.former_is_shadow = bool(goes_on)
    return switch


def counted_switch(
    name: str, former_name: str, position: int, verdicts: Collection[bool]
) -> pb.DetectorSwitch:
    """`verdicts` are the new ones of the reviews whose verdict changes."""
    flagged = sum(verdicts)
    cleared = len(verdicts) - flagged
    return pb.DetectorSwitch(
        detector=name, former=former_name, position=position, flagged=flagged, cleared=cleared
    )
