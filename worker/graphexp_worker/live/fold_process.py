"""Folds events into a snapshot in a process of its own, whose memory goes when it ends.

It reads only the store, and prints one line: the snapshot's id, or why there is none.
"""

import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from graphexp.engine.shadows.copies import ShadowError
from graphexp.engine.snapshot import cleaning, store
from graphexp.errors import GraphExpError, SnapshotError
from graphexp.runtime.daemon.logs import log_crash, start_logging
from graphexp.runtime.launcher.child import Child
from graphexp.storage import Location, location_of

Purpose = Literal["compact", "promote", "pin"]

_MODULE = "graphexp_worker.live.fold_process"


class FoldProcess:
    """Starts at once. It ends with the thread that started it, at the latest."""

    def __init__(
        self,
        purpose: Purpose,
        root: Location,
        position: int,
        nice: int,
        detectors: Sequence[str] = (),
    ) -> None:
        self.position = position
        command = [sys.executable, "-P", "-m", _MODULE, purpose, root, position, nice, *detectors]
        self._child = Child(purpose, command)

    @property
    def process_id(self) -> int:
        return self._child.process.pid

    @property
    def is_running(self) -> bool:
        return self._child.alive

    def result(self) -> str:
        """Wait for the new snapshot's id. Raises a `SnapshotError` if none was made."""
        line = self._child.read_announcement()
        exit_code = self._child.wait_or_kill()
        if not line.endswith("}"):
            raise SnapshotError(
                f"The process that folds events ended with the code {exit_code}. If the system "
                "killed it, give the worker the memory of a build."
            )
        outcome: dict[str, str] = json.loads(line)
        if "overtaken" in outcome:
            raise store.OvertakenError(outcome["overtaken"])
        if "refused" in outcome:
            raise ShadowError(outcome["refused"])
        if "error" in outcome:
            raise SnapshotError(outcome["error"])
        return outcome["snapshot_id"]

    def kill(self) -> None:
        self._child.wait_or_kill(0)


def _fold(purpose: str, root: Location, position: int, detectors: list[str]) -> dict[str, str]:
    from graphexp.inputs.building import folding
    from graphexp.inputs.building.shadows.promotion import promote_if_asked

    try:
        if isinstance(root, Path):
            cleaning.delete_abandoned_drafts(root / store.SNAPSHOTS_FOLDER)
        if purpose == "pin":
            return {"snapshot_id": folding.pin(root, position, detectors).id}
        if purpose == "promote":
            promote_if_asked(root)
        return {"snapshot_id": folding.compact(root, position).id}
    except ShadowError as error:
        return {"refused": str(error)}
    except store.OvertakenError as error:
        return {"overtaken": str(error)}
    except GraphExpError as error:
        return {"error": str(error)}
    except Exception as error:
        log_crash("fold crashed", position=position)
        return {"error": f"Folding met a {type(error).__name__}; the worker's log has the details."}


def main() -> None:
    purpose, root, position, nice, *detectors = sys.argv[1:]
    start_logging("worker", "info")
    with suppress(OSError):
        os.nice(int(nice))
    print(json.dumps(_fold(purpose, location_of(root), int(position), detectors)), flush=True)


if __name__ == "__main__":
    main()
