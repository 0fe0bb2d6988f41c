"""Does an erasure's work on snapshots in a process of its own, whose memory goes when it ends."""

import sys
from functools import partial

from graphexp.engine.snapshot.erasures import Erasures, accounts_of
from graphexp.erasure.finding import find_and_record
from graphexp.erasure.store_files import sweep_store
from graphexp.errors import SnapshotError
from graphexp.runtime.launcher.task import run_task
from graphexp.storage import Location, location_of


def _run(step: str, root: Location) -> object:
    """Returns the fields of `Found`, or what a sweep has left."""
    try:
        if step == "sweep":
            return sweep_store(root, is_served=True)
        return find_and_record(root, accounts_of(Erasures(root).state().open))
    except OSError as error:
        raise SnapshotError(
            f"Cannot use {error.filename}: {error.strerror}. Let the workers write to it."
        ) from None


def main() -> None:
    step, root, nice = sys.argv[1:]
    run_task("erasure", "worker", int(nice), partial(_run, step, location_of(root)))


if __name__ == "__main__":
    main()
