"""The live view: verdicts as they change, and the running audit.

Every open console asks for its parts again and again. A stream each would use up the six
connections that a browser allows a host. The parts are rendered once for all consoles with the
same rights.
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
from graphexp.engine.audit.running.selections import Arrivals
from graphexp.engine.audit.targets.outcomes import outcome_named
from graphexp.engine.snapshot.review_lists import NEWEST_FIRST
from graphexp.outputs.audit.rates import rate_name
from graphexp.outputs.pages.render import Values
from graphexp_service.core import listing
from graphexp_service.core.arrivals import ids_of_arrivals
from graphexp_service.core.live.window import Window
from graphexp_service.http_adapter.console import downloads, trends
from graphexp_service.http_adapter.console.visit import Console, Visit, whole_number

# After rendering a part, it is left as it is for so many times as long as that took. So however
# large the window is, open consoles take a bounded share of the service's time.
_PAUSE_FACTOR = 100
_PAUSE_FACTOR_ON_OPENING = 5

_POSITION_DIGITS = 18

_OFFERED = ("Explain", "GetAudit", "Ingest")
"""The operations on which it depends what the parts link to."""

_RATE_NAMES = {
    key: rate_name(key, Nouns.of(""))
    for key in ("flagged", "false_negative", "false_positive", "precision")
}


class _SharedPart:
    def __init__(self, template: str, values_of: Callable[[Window], Awaitable[Values]]) -> None:
        self._template, self._values_of = template, values_of
        self._values: Values = {}
        self._texts: dict[tuple[bool, ...], str] = {}
        """By which of the `_OFFERED` operations a caller may do."""
        self._state: object = None
        self._renewed_at = -math.inf
        # The least of these counts, so that one slow moment does not hold the part up for long.
        self._seconds_taken = deque([0.0], maxlen=3)
        self._rendering = asyncio.Lock()

    async def text(self, visit: Visit, window: Window, pause_factor: float = _PAUSE_FACTOR) -> str:
        async with self._rendering:
            state, started = (id(window), window.start, window.position), time.monotonic()
            is_due = started - self._renewed_at >= pause_factor * min(self._seconds_taken)
            is_renewed = state != self._state and is_due
            if is_renewed:
                self._values, self._texts = await self._values_of(window), {}
                self._state = state
            offers = tuple(map(visit.caller.may, _OFFERED))
            if offers not in self._texts:
                self._texts[offers] = await visit.render(self._template, **self._values)
            if is_renewed:
                self._renewed_at = time.monotonic()
                self._seconds_taken.append(self._renewed_at - started)
            return self._texts[offers]


class LiveViews:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._changes = _SharedPart("live_changes.html", self._values_of_changes)
        self._rates = _SharedPart("live_rates.html", self._values_of_rates)

    async def page(self, visit: Visit) -> Response:
        if visit.backend.live is None:
            return await visit.page("not_live.html", title="Live")
        window = visit.backend.live.window  # If that is out of date, the first refresh says so.
        changes = await self._changes.text(visit, window, _PAUSE_FACTOR_ON_OPENING)
        rates = await self._rates.text(visit, window, _PAUSE_FACTOR_ON_OPENING)
        return await visit.page("live.html", changes=Markup(changes), rates_part=Markup(rates))

    async def changes(self, visit: Visit) -> Response:
        return visit.part(await self._changes.text(visit, await _window(visit)))

    async def rates(self, visit: Visit) -> Response:
        return visit.part(await self._rates.text(visit, await _window(visit)))

    async def _values_of_changes(self, window: Window) -> Values:
        return {"changes": window.recent_changes(), "position": window.position}

    async def _values_of_rates(self, window: Window) -> Values:
        return {
            "report": await asyncio.to_thread(running_report, window.journal()),
            "names": _RATE_NAMES,
            "settings": self._console.backend.require_live().settings,
            "share_of": share_of,
            "trends": trends,
        }


async def arrivals(visit: Visit) -> Response:
    """The reviews behind a count of the running audit."""
    after = whole_number("position", visit.query.get("after", "0"), _POSITION_DIGITS)
    wanted = Arrivals(visit.query.get("outcome", "all"), visit.query.get("degree", ""), after)
    if downloads.is_asked_for(visit):
        ids, _total = await ids_of_arrivals(visit.backend, wanted)
        return await downloads.review_list(visit, f"live-{wanted.outcome}", ids)
    ids, total = await ids_of_arrivals(visit.backend, wanted, visit.page_number())
    listed = await listing.reviews_by_id(visit.backend, ids, visit.call)
    still_there = {review.review_id for review in listed.reviews}
    return await visit.page(
        "live_reviews.html",
        wanted=wanted,
        noun=outcome_named(wanted.outcome).name(Nouns.of("")),
        listed=listed._replace(total=total, page=visit.page_number(), order=NEWEST_FIRST),
        removed=[review_id for review_id in ids if review_id not in still_there],
    )


async def _window(visit: Visit) -> Window:
    """Without a worker or Redis nothing changes, which must not pass for a quiet day."""
    live = visit.backend.require_live()
    await visit.backend.require_worker()
    return live.window
