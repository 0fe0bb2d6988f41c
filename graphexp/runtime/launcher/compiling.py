"""Compiles kernels in other processes, which hand them over through the cache.

Run as a program, it is such a process: its arguments are a niceness and the sets to compile.
"""

import gc
import os
import sys
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from graphexp.engine.explainers.warm import (
    KernelSet,
    can_share_kernels,
    load_cached,
    warm_up,
    warm_up_unclaimed,
)
from graphexp.engine.jit import start_without_scipy
from graphexp.engine.kernel_cache import cache_folder
from graphexp.runtime.launcher.child import Child
from graphexp.runtime.launcher.full_disk import naming_full_disk

_MODULE = "graphexp.runtime.launcher.compiling"
_MOST_PROCESSES = 4  # Each takes some 300 MB.


def load_kernels(kernel_sets: Iterable[KernelSet] = KernelSet) -> None:
    """Load the sets. Those that are not in the cache are compiled side by side, one to a core."""
    missing = load_cached(kernel_sets)
    process_count = min(len(missing), _usable_cores(), _MOST_PROCESSES)
    with ExitStack() as helpers:
        if folder := cache_folder():
            helpers.enter_context(naming_full_disk(folder.parent))
        if can_share_kernels():
            for _ in range(process_count - 1):
                helpers.callback(start_compiler(missing).wait_or_kill, 0)
        warm_up(missing)


def start_compiler(kernel_sets: Iterable[KernelSet], nice: int = 0) -> Child:
    """Start a process that compiles those of the sets that no other is at work on.

    It ends with the thread that started it, at the latest.
    """
    return Child("compiler", [sys.executable, "-P", "-m", _MODULE, nice, *kernel_sets])


def _usable_cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def main() -> None:
    nice, *names = sys.argv[1:]
    with suppress(OSError):
        os.nice(int(nice))
    gc.disable()  # Little of what the compiler makes is garbage.
    start_without_scipy()
    warm_up_unclaimed(map(KernelSet, names))
    gc.freeze()  # This spares the collection at exit.


if __name__ == "__main__":
    main()
