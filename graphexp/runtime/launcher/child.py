"""One child process, which can be started again."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

_TETHER = str(Path(__file__).with_name("tether.py"))


class Child:
    def __init__(
        self,
        name: str,
        command: Sequence[object],
        *,
        environment: Mapping[str, str] | None = None,
        log: IO[bytes] | None = None,
    ) -> None:
        """Start `command` at once. Its stderr goes to `log`, or to ours."""
        self.name, self.command = name, [str(word) for word in command]
        self._environment, self._log = environment, log
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-I", "-S", _TETHER, str(os.getpid()), *self.command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=self._environment,
            start_new_session=True,  # Ctrl-C reaches us alone, and we stop each in its turn.
        )

    @property
    def alive(self) -> bool:
        return self.process.poll() is None

    def read_announcement(self) -> str:
        """Wait for the line that the service or a worker prints once up; empty if it exits."""
        assert self.process.stdout
        return self.process.stdout.readline().decode().strip()

    def send_signal(self, number: int = signal.SIGTERM) -> None:
        self.process.send_signal(number)

    def wait_or_kill(self, seconds: float = 25.0) -> int:
        """Give it `seconds` to end, and then kill it. Returns its exit code."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        self.process.kill()
        assert self.process.stdout
        self.process.stdout.close()
        return self.process.wait()
