"""Work on the store that the service repeats in the background."""

import asyncio
from collections.abc import Awaitable, Callable

from graphexp.errors import GraphExpError, SnapshotError
from graphexp.runtime.daemon.logs import log_crash, log_failure

_PAUSE_SECONDS = 5


async def repeat_chore(
    name: str,
    chore: Callable[[], Awaitable[None]],
    *,
    until_done: bool = False,
    pause: float = _PAUSE_SECONDS,
) -> None:
    """Run `chore` again and again, or `until_done` once. A failure that lasts is logged once."""
    is_failing = False
    while True:
        try:
            await chore()
            if until_done:
                return
            is_failing = False
        except SnapshotError as error:
            if not is_failing:
                log_failure(error)
            is_failing = True
        except GraphExpError:
            pass  # Redis, the workers or the bucket are away, which other tasks report.
        except Exception:  # Something damaged must not end the service.
            if not is_failing:
                log_crash(f"{name} crashed")
            is_failing = True
        await asyncio.sleep(pause)
