"""Runs one shadow in a process of its own, so that nothing which is served waits for it.

It reads only the store, and prints a line of JSON for each thing that the keeper is to put into
Redis: `records` up to a `position`, a `preview` after SIGUSR1, or the `problem` that ends it.
"""

import base64
import json
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from google.protobuf.json_format import MessageToDict

from graphexp.engine.live.ledger import Ledger
from graphexp.engine.shadows.history import History, as_scores
from graphexp.engine.shadows.index import Shadows
from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.logs import log_crash, start_logging
from graphexp.storage import location_of

_POLL_SECONDS = 0.2
_BUCKET_POLL_SECONDS = 2.0  # Each look is several requests that are paid for.
_RECORDS_PER_LINE = 50_000


def _say(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def _say_records(history: History, after: int) -> None:
    """Those of one position stay together, since a reader goes on from a position."""
    records = history.records(after)
    positions = records["position"].copy()
    start = 0
    for last in [*positions[_RECORDS_PER_LINE::_RECORDS_PER_LINE].tolist(), history.position]:
        end = int(positions.searchsorted(last, "right"))
        _say(position=last, records=base64.b64encode(as_scores(records[start:end])).decode())
        start = end


def _follow(shadows: Shadows, shadow_id: str, said: int) -> None:
    """`said` is the position up to which Redis needs no record."""
    from graphexp.inputs.building.shadows.promotion import preview_of
    from graphexp.inputs.building.shadows.run import ShadowRun

    asks: list[int] = []
    signal.signal(signal.SIGUSR1, lambda number, _frame: asks.append(number))
    root, ledger = shadows.root, Ledger(shadows.root)
    shadow = next((each for each in shadows.read().entries if each.id == shadow_id), None)
    if shadow is None:
        return
    run, last = ShadowRun(shadows, shadow, saves=True), -1
    while True:
        is_asked = bool(asks)
        asks.clear()
        earlier, last = last, ledger.last_position()
        if last != earlier:
            for _ in run.advance(last):
                if run.history.position >= said:
                    _say_records(run.history, said)
                    said = run.history.position
        if is_asked:
            _say(preview=MessageToDict(preview_of(run, last)))
        elif last == earlier:
            time.sleep(_POLL_SECONDS if isinstance(root, Path) else _BUCKET_POLL_SECONDS)


def main() -> None:
    root, shadow_id, said, nice = sys.argv[1:]
    shadows = Shadows(location_of(root))

    def end(_number: int, _frame: object) -> None:  # A finalizer could swallow a `SystemExit`.
        shadows.delete_draft()
        os._exit(0)

    signal.signal(signal.SIGTERM, end)
    start_logging("worker", "info")
    with suppress(OSError):
        os.nice(int(nice))
    try:
        _follow(shadows, shadow_id, int(said))
    except BrokenPipeError:
        return
    except GraphExpError as error:
        _say(problem=str(error))
    except Exception as error:
        log_crash("shadow crashed", shadow_id=shadow_id)
        _say(problem=f"It met a {type(error).__name__}; the worker's log has the details.")


if __name__ == "__main__":
    main()
