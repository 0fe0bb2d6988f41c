"""What the commands print. Results go to stdout, and progress and remarks go to stderr."""

import gc
import os
import shutil
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp.common.options import SearchOptions
    from graphexp.engine.snapshot import Snapshot

_FALLBACK_TERMINAL_SIZE = (100, 24)  # Columns and lines, for output that is not a terminal.
_MAX_TEXT_WIDTH = 110
_SECONDS_BETWEEN_PROGRESS_LINES = 5


def terminal_style() -> dict[str, Any]:
    """The keywords `color` and `width` for the terminal views, chosen to suit stdout."""
    color = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    width = min(shutil.get_terminal_size(_FALLBACK_TERMINAL_SIZE).columns, _MAX_TEXT_WIDTH)
    return {"color": color, "width": width}


def remark(text: str) -> None:
    """Print a line that is not part of the result."""
    print(text, file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Print a result. A character that the terminal lacks becomes a question mark."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.rstrip("\n").encode(encoding, "replace").decode(encoding), flush=True)


def show_report(
    report: pb.AuditReport,
    *,
    as_json: bool,
    out: Path | None = None,
    files: Iterable[Path | None] = (),
) -> None:
    """Print an audit's report, and name the folder `out` and the other `files` that were saved."""
    from graphexp.common.answers import to_json
    from graphexp.outputs.terminal.audit import report_text

    show(to_json(report) if as_json else report_text(report, **terminal_style()))
    if out:
        remark(f"Wrote {out / 'report.html'}, with report.json and reviews.parquet beside it")
    for file in filter(None, files):
        remark(f"Wrote {file}")


def write_text(path: Path, text: str) -> None:
    """Replace a file, and make its folder if need be."""
    from graphexp.common.durable import replacing, writing_to

    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_text(text, encoding="utf-8")


def utc_time(unix_seconds: float) -> str:
    """Write a time as lists show it, such as `2024-01-31 09:30:00Z`."""
    return datetime.fromtimestamp(unix_seconds, UTC).strftime("%Y-%m-%d %H:%M:%SZ")


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Give a function that shows progress, when called with the number done and the total.

    A terminal gets a bar. A log gets a line every few seconds, and one at the end.
    """
    if not sys.stderr.isatty():
        yield _progress_lines(title)
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as display:
        task = display.add_task(title, total=None)
        yield lambda done, total: display.update(task, completed=done, total=total)


@contextmanager
def stage_display() -> Iterator[Callable[[str], None]]:
    """Give a function that shows a stage's name: by a spinner on a terminal, or as a log's line."""
    if not sys.stderr.isatty():
        yield remark
        return
    from rich.console import Console

    with Console(stderr=True).status("Starting") as status:
        yield status.update


def _progress_lines(title: str) -> Callable[[int, int], None]:
    next_line_at = time.monotonic() + _SECONDS_BETWEEN_PROGRESS_LINES
    last_printed: int | None = None

    def print_if_due(done: int, total: int) -> None:
        nonlocal next_line_at, last_printed
        if done != last_printed and (done == total or time.monotonic() >= next_line_at):
            next_line_at = time.monotonic() + _SECONDS_BETWEEN_PROGRESS_LINES
            last_printed = done
            remark(f"{title}: {done:,} of {total:,}")

    return print_if_due


@contextmanager
def compile_notice() -> Iterator[None]:
    """Run kernels in the block. If numba has to compile one, tell the user once why it is slow."""
    from graphexp.engine.jit import start_without_scipy, watching_compiles

    start_without_scipy()
    with watching_compiles(_remark_on_compiling):
        yield


@cache  # A command says it only once.
def _remark_on_compiling() -> None:
    remark("Compiling the kernels. This takes about a minute, and happens once.")


def compile_kernels(snapshot: "Snapshot", *searches: "SearchOptions", live: bool) -> None:
    """Get ready to explain. This compiles side by side what the cache lacks."""
    from graphexp.warm_up import warm_up

    # LLVM's callbacks swallow KeyboardInterrupt, so let Ctrl-C end the process outright. There is
    # nothing to clean up yet.
    previous_handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.disable()  # The compiler makes millions of objects, and keeps most of them.
    try:
        warm_up(snapshot, searches, live=live)
    finally:
        gc.freeze()
        gc.enable()
        signal.signal(signal.SIGINT, previous_handler)
