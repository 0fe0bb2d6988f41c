"""Every change to the live graph's state is one atomic script. This gives them their keys."""

from typing import Any

from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Command, Link
from graphexp.runtime.job_queue.script import ArgumentValue, Script

LOG_VERSION = 1
"""Of the head, the log, the changes and the journal."""


class LiveScript:
    """A script that includes `lua/live/head.lua`."""

    def __init__(self, name: str, **constants: str | int) -> None:
        self._script = Script(f"live/{name}", **constants)

    def run(self, link: Link, keys: Keys, **arguments: ArgumentValue) -> Any:
        return link.run(self._script, keys.live, **arguments)

    def command(self, keys: Keys, *, is_loaded: bool, **arguments: ArgumentValue) -> Command:
        """The same as a command for a pipeline. Running it once loads the script."""
        script = self._script
        start = ("EVALSHA", script.digest) if is_loaded else ("EVAL", script.source)
        return *start, *script.in_order(keys.live, arguments)
