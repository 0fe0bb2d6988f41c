"""The live view: verdicts as they change, and the running audit.

Every open console asks for its parts again and again. A stream each would use up the six
connections that a browser allows a host. The parts are rendered once for all consoles.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable

from markupsafe import Markup
from starlette.responses import Response

from graphexp.common.nouns import Nouns
from graphexp.common.shares import share_of
from graphexp.engine.audit.running.report import running_report
from graphexp.outputs.audit.rates import rate_name
from graphexp_service.core.live.window import Window
from graphexp_service.http_adapter.console import trends
from graphexp_service.http_adapter.console.visit import Console, Visit

# After rendering a part, it is left as it is for so many times as long as that took. So however
# large the window is, open consoles take a bounded share of the service's time.
_PAUSE_FACTOR = 100
_PAUSE_FACTOR_ON_OPENING = 5

_RATE_NAMES = {
    key: rate_name(key, Nouns.of(""))
    for key in ("flagged", "false_negative", "false_positive", "precision")
}


class _SharedPart:
    def __init__(self, render: Callable[[Window], Awaitable[str]]) -> None:
        self._render = render
        self._text = ""
        self._state: object = None
        self._rendered_at = -math.inf
        # The least of these counts, so that one slow moment does not hold the part up for long.
        self._seconds_taken = deque([0.0], maxlen=3)
        self._rendering = asyncio.Lock()

    async def text(self, window: Window, pause_factor: float = _PAUSE_FACTOR) -> str:
        async with self._rendering:
            state, started = (id(window), window.start, window.position), time.monotonic()
            is_due = started - self._rendered_at >= pause_factor * min(self._seconds_taken)
            if state != self._state and is_due:
                self._text, self._state = await self._render(window), state
                self._rendered_at = time.monotonic()
                self._seconds_taken.append(self._rendered_at - started)
            return self._text


class LiveViews:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._changes = _SharedPart(self._render_changes)
        self._rates = _SharedPart(self._render_rates)

    async def page(self, visit: Visit) -> Response:
        if visit.backend.live is None:
            return await visit.page("not_live.html", title="Live")
        window = visit.backend.live.window  # If that is out of date, the first refresh says so.
        changes = await self._changes.text(window, _PAUSE_FACTOR_ON_OPENING)
        rates = await self._rates.text(window, _PAUSE_FACTOR_ON_OPENING)
        return await visit.page("live.html", changes=Markup(changes), rates_part=Markup(rates))

    async def changes(self, visit: Visit) -> Response:
        return visit.part(await self._changes.text(await _window(visit)))

    async def rates(self, visit: Visit) -> Response:
        return visit.part(await self._rates.text(await _window(visit)))

    async def _render_changes(self, window: Window) -> str:
        changes, position = window.recent_changes(), window.position
        return await self._console.render("live_changes.html", changes=changes, position=position)

    async def _render_rates(self, window: Window) -> str:
        report = await asyncio.to_thread(running_report, window.journal())
        return await self._console.render(
            "live_rates.html",
            report=report,
            names=_RATE_NAMES,
            settings=self._console.backend.require_live().settings,
            share_of=share_of,
            trends=trends,
        )


async def _window(visit: Visit) -> Window:
    """Without a worker or Redis nothing changes, which must not pass for a quiet day."""
    live = visit.backend.require_live()
    await visit.backend.require_worker()
    return live.window
