"""Does an erasure's work on snapshots in a process of its own, whose memory goes when it ends."""

import json
import os
import sys
from contextlib import suppress
from typing import Any, Literal

from graphexp.engine.snapshot.erasures import Erasures, accounts_of
from graphexp.errors import GraphExpError, SnapshotError
from graphexp.runtime.daemon.logs import log_crash, start_logging
from graphexp.runtime.launcher.child import Child
from graphexp.storage import Location, location_of

Step = Literal["find", "sweep"]

_MODULE = "graphexp_worker.live.erase_process"


def start_step(step: Step, root: Location, nice: int) -> Child:
    return Child(step, [sys.executable, "-P", "-m", _MODULE, step, root, nice])


def result_of(child: Child) -> Any:
    """Wait for the fields of `Found`, or for what a sweep has left."""
    line, exit_code = child.read_announcement(), child.wait_or_kill()
    if not line.endswith("}"):
        raise SnapshotError(
            f"The process that erases ended with the code {exit_code}. If the system killed it, "
            "give the worker the memory of a build."
        )
    outcome = json.loads(line)
    if "error" in outcome:
        raise SnapshotError(outcome["error"])
    return outcome["result"]


def _run(step: str, root: Location) -> dict[str, object]:
    from graphexp.erasure.finding import find_and_record
    from graphexp.erasure.store_files import sweep_store

    try:
        if step == "sweep":
            return {"result": sweep_store(root, is_served=True)}
        return {"result": find_and_record(root, accounts_of(Erasures(root).state().open))}
    except GraphExpError as error:
        return {"error": str(error)}
    except OSError as error:
        return {
            "error": f"Cannot use {error.filename}: {error.strerror}. Let the workers write to it."
        }
    except Exception as error:
        log_crash("erasure crashed")
        return {"error": f"Erasing met a {type(error).__name__}; the worker's log has the details."}


def main() -> None:
    step, root, nice = sys.argv[1:]
    start_logging("worker", "info")
    with suppress(OSError):
        os.nice(int(nice))
    print(json.dumps(_run(step, location_of(root))), flush=True)


if __name__ == "__main__":
    main()
