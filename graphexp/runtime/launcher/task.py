"""One piece of work in a process of its own, whose memory goes when it ends.

The process prints one line of JSON: its result, or its error.
"""

import json
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from graphexp.errors import GraphExpError, SnapshotError
from graphexp.runtime.daemon.logs import log_crash, start_logging
from graphexp.runtime.launcher.child import Child


class Task(Child):
    """Runs a module at once. It ends with the thread that started it, at the latest."""

    def __init__(
        self, name: str, module: str, *words: object, environment: Mapping[str, str] | None = None
    ) -> None:
        command = [sys.executable, "-P", "-m", module, *words]
        super().__init__(name, command, environment=environment)

    def result(self, *passed_on: type[GraphExpError]) -> Any:
        """Wait for it. An error is raised as the first of these that it is, or a SnapshotError."""
        line, exit_code = self.read_announcement(), self.wait_or_kill()
        if not line.endswith("}"):
            raise SnapshotError(
                f"The process for the {self.name} ended with the code {exit_code}. If the system "
                "killed it, give its machine or container the memory of a build."
            )
        outcome = json.loads(line)
        if "error" in outcome:
            fitting = (kind for kind in passed_on if kind.__name__ in outcome["classes"])
            raise next(fitting, SnapshotError)(outcome["error"])
        return outcome["result"]


def run_task(name: str, program: str, nice: int, work: Callable[[], object]) -> None:
    """The process's own part. It logs as the `program` that started it."""
    start_logging(program, "info")
    with suppress(OSError):
        os.nice(nice)
    outcome: dict[str, object]
    try:
        outcome = {"result": work()}
    except GraphExpError as error:
        outcome = _failure(error)
    except Exception as error:
        log_crash(f"{name} crashed")
        text = f"The {name} met a {type(error).__name__}; the {program}'s log has the details."
        outcome = _failure(GraphExpError(text))
    print(json.dumps(outcome), flush=True)


def _failure(error: GraphExpError) -> dict[str, object]:
    return {"error": str(error), "classes": [kind.__name__ for kind in type(error).__mro__]}
