"""Sweeps a store's ledger and snapshots, and whatever killed writers and its bucket have kept."""

import time
from functools import partial
from pathlib import Path

import numpy as np

from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.erased_events import Sieve
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import Snapshot, cache, cleaning, open_snapshot, store
from graphexp.engine.snapshot.erased import Erased
from graphexp.engine.snapshot.write import scratch_folder_for
from graphexp.erasure.finding import kept_ids, kept_snapshots, to_sweep
from graphexp.erasure.snapshots import tables_to_keep, write_again
from graphexp.inputs.tables import spilling
from graphexp.storage import BucketPath, Location, locked
from graphexp.storage.s3_client import RefusedError

# The first has a new version every two seconds.
_FILES_WITHOUT_IDS = ("claim/claim.json", store.INDEX, "events/epochs.json")


def sweep_store(root: Location, *, is_served: bool) -> list[str]:
    """Returns a sentence for each place that could not be swept.

    If it `is_served`, the snapshot that serves must be from after the erasure, and no open audit
    from before.
    """
    erased, ledger, started = to_sweep(root), Ledger(root), time.time()
    drafts = root if isinstance(root, Path) else cache.cache_folder()
    cleaning.outwait_drafts(drafts)
    cleaning.delete_unlisted(root, partial(kept_ids, root))
    # The ledger goes first, since no event may name a review that its snapshot has lost.
    ledger.rewrite(ledger.last_position(), Sieve(erased).blanked)
    ledger.rewrite_lost(Sieve(erased).blanked)
    with spilling.within_memory(None, scratch_folder_for(root)):
        for snapshot in kept_snapshots(root):
            if not is_served or snapshot.position < ledger.epochs()[-1].folded:
                _sweep_snapshot(snapshot, erased, ledger)
        for folder in store.snapshot_folders(root / store.PINNED_FOLDER):
            if store.holds_snapshot(folder) and tables_to_keep(open_snapshot(folder), erased):
                cleaning.delete_snapshot(folder)
    # Only now, since a shadow that lags starts again from an older snapshot and its events.
    Shadows(root).forget_reviews(np.fromiter(erased.reviews, np.uint64))
    cleaning.outwait_drafts(drafts)
    if isinstance(root, Path):
        return []
    cache.delete_copies_of_deleted(root)
    return _delete_old_versions(root, started)


def sweep_reports_place(root: Location, place: Location) -> list[str]:
    """Do the same for what killed writers and a bucket have kept of reports outside the store."""
    if place == root / store.REPORTS_FOLDER:
        return []
    cleaning.outwait_drafts(place)
    return _delete_old_versions(place, time.time()) if isinstance(place, BucketPath) else []


def _delete_old_versions(folder: BucketPath, started: float) -> list[str]:
    try:
        folder.delete_old_versions(spared=_FILES_WITHOUT_IDS, started_before=started)
    except RefusedError:
        return [
            f"Old versions and broken uploads below {folder}, if the bucket has any: S3 refuses to "
            "list or delete them. Give the workers the permissions in docs/s3.md, and erase again."
        ]
    return []


def _sweep_snapshot(snapshot: Snapshot, erased: Erased, ledger: Ledger) -> None:
    """Until the last step, the next sweep still finds the old one: by an epoch, or unlisted."""
    root, tables = ledger.root, tables_to_keep(snapshot, erased)
    if tables is None:
        return
    new_id = write_again(snapshot, tables, erased, root).id if tables["reviews"].height else None

    def put_in_place(index: store.Index) -> None:
        if new_id is None:
            index.snapshots = [entry for entry in index.snapshots if entry.id != snapshot.id]
            return
        for entry in index.snapshots:
            if entry.id == snapshot.id:
                entry.id = new_id
        if index.current == snapshot.id:
            index.current = new_id

    if new_id and ledger.epochs():
        ledger.replace_snapshot(snapshot.id, new_id)
    with locked(root):
        store.edit_index(root, put_in_place)
    cleaning.delete_snapshot(store.folder_of(root, snapshot.id))
