"""Results go to stdout; progress and remarks go to stderr."""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from graphexp.v1 import audit_pb2 as pb


def style() -> dict[str, Any]:
    """The keywords that the terminal views take."""
    color = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    return {"color": color, "width": min(shutil.get_terminal_size((100, 24)).columns, 110)}


def remark(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Never fails on a terminal that lacks a character."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.rstrip("\n").encode(encoding, "replace").decode(encoding), flush=True)


def show_report(report: pb.AuditReport, *, as_json: bool) -> None:
    from graphexp.common.answers import to_json
    from graphexp.outputs.terminal.views import report_text

    show(to_json(report) if as_json else report_text(report, **style()))


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log, a line every few seconds and at the end."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(title, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    due, told = time.monotonic() + 5, -1

    def tell(done: int, total: int) -> None:
        nonlocal due, told
        if done != told and (done == total or time.monotonic() >= due):
            due, told = time.monotonic() + 5, done
            remark(f"{title}: {done:,} of {total:,}")

    yield tell


@contextmanager
def compile_notice() -> Iterator[None]:
    """Says why the first run is slow, if a kernel turns out not to be cached."""
    from numba.core import event

    class Notice(event.Listener):  # type: ignore[misc]
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                self.told = True
                remark("Compiling the kernels. This takes about a minute, and happens once.")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield
