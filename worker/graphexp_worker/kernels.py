"""Which kernels this worker has. It never compiles one for a job.

A worker is ready once it can answer a default explain. If the cache lacks other kernels, a process
of low priority compiles them, and a job that needs one waits until the worker has loaded it.
"""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from graphexp.engine.explainers.warm import (
    KernelSet,
    can_share_kernels,
    claiming,
    load_cached,
    warm_up,
)
from graphexp.engine.jit import watching_compiles
from graphexp.errors import UnavailableError
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.launcher.compiling import load_kernels, start_compiler

BACKGROUND_WORK = "background"
"""The lock of the one worker on a machine that runs the compiling process."""

_POLL_SECONDS = 0.5
_COMPILER_NICE = 10


class KernelsPendingError(UnavailableError):
    """A job needs kernels that are still being compiled."""

    def __init__(self, missing: Iterable[KernelSet]) -> None:
        super().__init__(
            f"The workers are still compiling the kernels for this request "
            f"({', '.join(sorted(missing))}), as they do once after an installation. "
            "Ask again in a minute."
        )


class Kernels:
    def __init__(self, missing: Iterable[KernelSet] = ()) -> None:
        self.missing = frozenset(missing)
        """The sets that are not loaded yet. It is replaced whole, as other threads read it."""
        self._loading_thread: threading.Thread | None = None

    @classmethod
    def starting_with(cls, first_sets: Iterable[KernelSet]) -> Self:
        """Load these sets, compiling them if need be, and whichever others the cache has."""
        # Without a cache, no other process could hand the rest over.
        load_kernels(first_sets if can_share_kernels() else KernelSet)
        return cls(load_cached(KernelSet))

    def require(self, needed: Iterable[KernelSet]) -> None:
        if missing := self.missing.intersection(needed):
            raise KernelsPendingError(missing)

    def load_the_rest(self, stopping: threading.Event) -> None:
        """Return once no set is missing, or `stopping` is set. It needs a thread of its own."""
        self._loading_thread = threading.current_thread()
        if not self.missing:
            return
        log(logging.INFO, "kernels pending", kernels=sorted(self.missing))
        while self.missing and not stopping.is_set():
            with claiming(BACKGROUND_WORK) as is_ours:
                self._load_cached()
                if is_ours and self.missing:
                    self._have_compiled(stopping)
            if self.missing:
                stopping.wait(_POLL_SECONDS)
        if not self.missing:
            log(logging.INFO, "kernels loaded")

    @contextmanager
    def reporting_compiles(self) -> Iterator[None]:
        """Log each kernel that is compiled for a job after all, since no set has it."""

        def report(name: str) -> None:
            if threading.current_thread() is not self._loading_thread:
                log(logging.WARNING, "kernel compiled for a job", kernel=name)

        with watching_compiles(report):
            yield

    def _have_compiled(self, stopping: threading.Event) -> None:
        with ExitStack() as undo:
            compiler = start_compiler(self.missing, _COMPILER_NICE)
            undo.callback(compiler.wait_or_kill, 0)
            log(logging.INFO, "compiler started", process_id=compiler.process.pid)
            while compiler.alive and self.missing:
                if stopping.wait(_POLL_SECONDS):
                    return
                self._load_cached()
        self._load_cached()
        if self.missing and compiler.process.returncode != 0:
            log(logging.WARNING, "compiler failed", exit_code=compiler.process.returncode)
        # What is left is with another process, or else this thread has to compile it.
        for kernel_set in [each for each in KernelSet if each in self.missing]:
            warm_up([kernel_set])
            self.missing -= {kernel_set}

    def _load_cached(self) -> None:
        self.missing = frozenset(load_cached(self.missing))
