"""How often a call that waits for an audit looks at Redis."""

import asyncio
import time

_SHORTEST_PAUSE_SECONDS = 0.01
_LONGEST_PAUSE_SECONDS = 0.25
_SHARE_OF_TIME_WAITED = 0.05


async def pause_before_next_look(waiting_since: float) -> None:
    """Short at first, so that a quick audit is not kept waiting, and longer as the wait goes on."""
    waited = time.monotonic() - waiting_since
    pause = _SHORTEST_PAUSE_SECONDS + _SHARE_OF_TIME_WAITED * waited
    await asyncio.sleep(min(pause, _LONGEST_PAUSE_SECONDS))
