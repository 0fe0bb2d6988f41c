"""Folds events into a snapshot in a process of its own, whose memory goes when it ends.

It reads only the store.
"""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

from graphexp.engine.shadows.copies import ShadowError
from graphexp.engine.snapshot import cleaning, store
from graphexp.runtime.launcher.task import Task, run_task
from graphexp.storage import Location, location_of

Purpose = Literal["compact", "promote", "pin"]

_MODULE = "graphexp_worker.live.fold_process"


class FoldProcess(Task):
    def __init__(
        self,
        purpose: Purpose,
        root: Location,
        position: int,
        nice: int,
        detectors: Sequence[str] = (),
    ) -> None:
        self.position = position
        super().__init__("fold", _MODULE, purpose, root, position, nice, *detectors)

    def snapshot_id(self) -> str:
        """Wait for the new snapshot's. Raises a `SnapshotError` if none was made."""
        return str(self.result(store.OvertakenError, ShadowError))


def _fold(purpose: str, root: Location, position: int, detectors: list[str]) -> str:
    from graphexp.inputs.building import folding
    from graphexp.inputs.building.shadows.promotion import promote_if_asked

    if isinstance(root, Path):
        cleaning.delete_abandoned_drafts(root / store.SNAPSHOTS_FOLDER)
    if purpose == "pin":
        return folding.pin(root, position, detectors).id
    if purpose == "promote":
        promote_if_asked(root)
    return folding.compact(root, position).id


def main() -> None:
    purpose, root, position, nice, *detectors = sys.argv[1:]
    fold = partial(_fold, purpose, location_of(root), int(position), detectors)
    run_task("fold", "worker", int(nice), fold)


if __name__ == "__main__":
    main()
