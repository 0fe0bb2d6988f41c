"""Whether a store suits the way in which it is about to be used: live, or frozen."""

from contextlib import suppress

from graphexp.engine.live.archive import Archive
from graphexp.engine.live.stored import check_can_be_live
from graphexp.engine.snapshot import Snapshot, store
from graphexp.errors import InputError, SnapshotError
from graphexp.storage import LocationLike, location_of


def check_live_store(root: LocationLike, current: Snapshot) -> None:
    """Raise InputError unless `root` can be served with --live."""
    if not Archive(root).epochs():  # Otherwise the last epoch's snapshot is the one to serve.
        check_can_be_live(current)
    if not store.is_store(location_of(root)):
        raise InputError(
            f"--live needs a snapshot store to compact into, and {root} is a single snapshot. "
            f"Make one with `graphexp build --base {root} --store --out STORE`."
        )


def missing_events_warning(root: LocationLike, current: Snapshot) -> str:
    """Say so if the store has callers' events that its current snapshot lacks; else return ""."""
    archive = Archive(root)
    with suppress(SnapshotError):  # A damaged archive does not keep the snapshot from being used.
        for events in archive.events_between(current.position, archive.last_position()):
            if any(event.WhichOneof("kind") in ("review", "removal", "label") for event in events):
                return (
                    f"The snapshot is at position {current.position}, and lacks the store's events "
                    f"up to {archive.last_position()}. Only a service with --live, and "
                    "`graphexp explain --at`, see those."
                )
    return ""
