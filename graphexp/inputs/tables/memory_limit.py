"""The limit on a build's private memory: as the user gives it, or a share of what there is."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from graphexp.errors import InputError, quoted

MEMORY_VARIABLE = "GRAPHEXP_MEMORY"
LEAST_LIMIT = 10**9
DEFAULT_SHARE = 0.5
"""The rest is left to the system's cache of the mapped files, and to other programs."""

# The program itself, and the slices and blocks that are being worked on.
_WORKING_BYTES = 600 * 10**6
_ALLOWED_SHARE_OF_REST = 0.7  # The allocators keep some of what is freed.
_BYTES_PER_READING_THREAD = 125 * 10**6

_SIZE = re.compile(r"\s*(?P<number>\d+(\.\d+)?)\s*((?P<prefix>[kmgt])(?P<binary>i)?)?b?\s*", re.I)
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_CONTROL_GROUPS = Path("/proc/self/cgroup")


def limit_in_bytes(memory: int | str | None) -> int:
    """Read a limit such as "2GB", "1.5GiB" or a number of bytes.

    None stands for that in `MEMORY_VARIABLE`, which also a worker's compactions keep to, or else
    for the default.
    """
    name = "--memory"
    if memory is None:
        name, memory = MEMORY_VARIABLE, os.environ.get(MEMORY_VARIABLE) or None
    if memory is None:
        return max(int(DEFAULT_SHARE * _available_bytes()), LEAST_LIMIT)
    size = _SIZE.fullmatch(str(memory))
    if size is None:
        raise InputError(f"{name} is {quoted(str(memory))}; give a size such as 2GB or 1.5GiB.")
    power = "kmgt".index(size["prefix"].lower()) + 1 if size["prefix"] else 0
    limit = float(size["number"]) * (1024 if size["binary"] else 1000) ** power
    if not LEAST_LIMIT <= limit < 2**63:
        raise InputError(
            f"{name} is {quoted(str(memory))}, and a build needs 1GB. Give a size of at least "
            "that, with its unit, such as 2GB."
        )
    return int(limit)


def allowance_of(limit: int) -> int:
    """Return the bytes that whole tables and arrays may take."""
    return int(_ALLOWED_SHARE_OF_REST * (limit - _WORKING_BYTES))


def limit_polars_threads(limit: int) -> None:
    """Each of polars' threads reads ahead in a file. This has no effect once polars is imported."""
    threads = limit // _BYTES_PER_READING_THREAD
    if threads < (os.cpu_count() or 1):
        os.environ.setdefault("POLARS_MAX_THREADS", str(threads))


def _available_bytes() -> int:
    """The machine's memory, or a container's limit if that is lower."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # It is absent, or says "max".
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Yield where Linux may state a limit: for this process's control group, and those above it."""
    with suppress(OSError):
        for line in _OWN_CONTROL_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                if not controllers:
                    yield _CONTROL_GROUPS / folder / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _CONTROL_GROUPS / "memory" / folder / "memory.limit_in_bytes"
