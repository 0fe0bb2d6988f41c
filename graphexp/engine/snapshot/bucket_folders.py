"""Snapshots' folders in a bucket, which can neither be renamed nor locked.

A snapshot is whole once its manifest is there. So that file is uploaded last and deleted first.
"""

import re
from collections import defaultdict
from pathlib import Path

from graphexp.engine.snapshot.layout import MANIFEST, SNAPSHOT_ID
from graphexp.storage.bucket import BucketPath, StoredObject, upload


def upload_snapshot(draft: Path, folder: BucketPath) -> None:
    upload({folder / file.name: file for file in draft.iterdir() if file.name != MANIFEST})
    (folder / MANIFEST).write_bytes((draft / MANIFEST).read_bytes())


def snapshots_in(parent: BucketPath) -> dict[str, list[StoredObject]]:
    """The objects of each snapshot in a folder, whole or not, by its id."""
    objects_by_id = defaultdict(list)
    for stored in parent.objects():
        snapshot_id, _, name = stored.path.name_within(parent).partition("/")
        if name and re.fullmatch(SNAPSHOT_ID, snapshot_id):
            objects_by_id[snapshot_id].append(stored)
    return objects_by_id


def last_change(objects: list[StoredObject]) -> float:
    return max(stored.modified for stored in objects)


def delete_snapshot(objects: list[StoredObject]) -> None:
    for stored in sorted(objects, key=lambda stored: stored.path.name != MANIFEST):
        stored.path.unlink()
