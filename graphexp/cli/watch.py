"""`graphexp watch`: print each change of verdict in the live graph as it happens."""

import os
import select
import sys
from collections.abc import Callable, Iterator
from queue import Empty, Queue
from threading import Thread
from typing import Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.output import remark, show
from graphexp.cli.stopping import stop_requests
from graphexp.common.answers import to_json
from graphexp.errors import GraphExpError, InputError, PositionError
from graphexp.outputs.terminal.live import change_line
from graphexp.v1 import audit_pb2 as pb

_TICK_SECONDS = 0.1  # How soon a request to stop, or a closed pipe, is noticed.
_MOST_CHANGES_AHEAD = 1024
_LARGEST_POSITION = 2**53
_LARGEST_REMAINING = 2**32 - 1


@flags.with_groups
def watch(
    after: Annotated[
        int | None,
        typer.Option(
            metavar="POSITION",
            help="Start with the changes after this position. Default: start now.",
            show_default=False,
        ),
    ] = None,
    remaining: Annotated[
        int,
        typer.Option(
            metavar="N",
            help="First print the last N changes at the position --after, to resume within it.",
            show_default=False,
        ),
    ] = 0,
    no_promotions: Annotated[
        bool,
        typer.Option(
            "--no-promotions",
            help="Leave out the changes that come of another detector taking over.",
        ),
    ] = False,
    as_json: flags.Json = False,
    *,
    service: flags.Service,
) -> None:
    """Print a line whenever a review of the live graph becomes flagged, or stops being flagged.

    It runs until it is stopped, and then says how to resume.
    """
    _check_start(after, remaining)
    with (
        stop_requests() as should_stop,
        service.connect() as client,
    ):
        if after is None:
            after = client.live_status().applied_position
        last_shown = pb.VerdictUpdate(position=after, remaining=remaining)
        remark(f"Watching after position {after}. Stop with Ctrl-C.")
        try:
            changes = client.watch(after=last_shown, promotions=not no_promotions)
            for change in _while_wanted(changes, should_stop):
                show(to_json(change) if as_json else change_line(change))
                last_shown = change
        except BrokenPipeError:
            _discard_output(sys.stdout.fileno())
        except (PositionError, InputError):
            raise  # The same flags would fail again.
        except GraphExpError:
            _say_how_to_resume(last_shown)
            raise
        _say_how_to_resume(last_shown)


def _check_start(after: int | None, remaining: int) -> None:
    if after is not None and not 0 <= after <= _LARGEST_POSITION:
        raise InputError(f"--after is {after}; give a position, from 0.")
    if not 0 <= remaining <= _LARGEST_REMAINING:
        raise InputError(f"--remaining is {remaining}; give a number of changes, from 0.")
    if remaining and after is None:
        raise InputError("--remaining counts changes at one position; give that with --after.")


def _while_wanted(
    changes: Iterator[pb.VerdictUpdate], should_stop: Callable[[], bool]
) -> Iterator[pb.VerdictUpdate]:
    """Yield each change once stdout has room for it, until told to stop or stdout is closed.

    Waiting for a change cannot be given a time limit, so another thread does that.
    """
    arrivals: Queue[pb.VerdictUpdate | Exception] = Queue(_MOST_CHANGES_AHEAD)
    Thread(target=_forward, args=(changes, arrivals), daemon=True).start()
    stdout = select.poll()
    stdout.register(sys.stdout, select.POLLOUT)
    while not should_stop():
        ready = stdout.poll(1000 * _TICK_SECONDS)
        if not ready:
            continue
        [(_, state)] = ready
        if state & (select.POLLERR | select.POLLHUP):
            return
        try:
            arrival = arrivals.get(timeout=_TICK_SECONDS)
        except Empty:
            continue
        if isinstance(arrival, Exception):
            raise arrival
        yield arrival


def _forward(
    changes: Iterator[pb.VerdictUpdate], arrivals: Queue[pb.VerdictUpdate | Exception]
) -> None:
    try:
        for change in changes:
            arrivals.put(change)
        arrivals.put(GraphExpError("The service has ended the stream of changes. Watch again."))
    except Exception as error:
        arrivals.put(error)


def _say_how_to_resume(last_shown: pb.VerdictUpdate) -> None:
    resume_flags = f"--after {last_shown.position}"
    if last_shown.remaining:
        resume_flags += f" --remaining {last_shown.remaining}"
    try:
        remark(f"To resume with no gap and no repeat, give {resume_flags}")
    except BrokenPipeError:  # It went into the same pipe as the changes.
        _discard_output(sys.stderr.fileno())


def _discard_output(descriptor: int) -> None:
    """Python flushes its streams at exit, and would complain of the closed pipe once more."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
