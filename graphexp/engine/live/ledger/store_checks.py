"""Whether a store suits the way in which it is about to be used: live, or frozen."""

from graphexp.engine.live.ledger.ledger import Ledger
from graphexp.engine.live.stored_tables import check_can_be_live
from graphexp.engine.snapshot import Snapshot, store
from graphexp.errors import InputError
from graphexp.storage import LocationLike, location_of


def check_live_store(root: LocationLike, current: Snapshot) -> None:
    """Raise InputError unless `root` can be served with --live."""
    if not Ledger(root).epochs():  # Otherwise the last epoch's snapshot is the one to serve.
        check_can_be_live(current)
    if not store.is_store(location_of(root)):
        raise InputError(
            f"--live needs a snapshot store to compact into, and {root} is a single snapshot. "
            f"Make one with `graphexp build --base {root} --store --out STORE`."
        )


def check_frozen_store(root: LocationLike, current: Snapshot) -> None:
    """Raise InputError if answers from the current snapshot alone would be out of date."""
    if Ledger(root).has_news_for(current):
        raise InputError(
            f"{root} has been live, and its snapshot lacks the latest events. Give --live, or "
            f"first fold them in with `graphexp build --base {root} --out {root}`."
        )


def check_can_return_to(root: LocationLike, snapshot: Snapshot) -> None:
    """Raise InputError if a rollback to one of the store's snapshots would lose an event."""
    ledger = Ledger(root)
    if not ledger.epochs():
        return
    check_can_be_live(snapshot)
    if not ledger.missing_up_to() <= snapshot.position <= ledger.last_position():
        raise InputError(
            f"The ledger does not go on from snapshot {snapshot.id}, so events would be lost. "
            f"Build with `--base {root}` and the detector that you want."
        )
