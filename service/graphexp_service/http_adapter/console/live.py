"""The live view: verdicts as they change, and each detector's running audit.

Every open console asks for its parts again and again. A stream each would use up the six
connections that a browser allows a host. The parts are rendered once for all consoles with the
same rights.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from functools import lru_cache, partial
from typing import NamedTuple
from urllib.parse import urlencode

from markupsafe import Markup
from starlette.responses import Response

from graphexp.common.comparison_words import detector_noun
from graphexp.common.detectors import GRAPH, cleaned_detector_name
from graphexp.common.nouns import Nouns
from graphexp.common.shares import share_of
from graphexp.common.timeline_words import drift_finding, recent_drifts
from graphexp.engine.audit.running.drift import drift_period
from graphexp.engine.audit.running.report import running_report
from graphexp.engine.audit.running.selections import UNSCORED, Arrivals
from graphexp.engine.audit.running.window import CURRENT, FIRST, VERDICTS, RunningAudit
from graphexp.engine.audit.targets.outcomes import outcome_named
from graphexp.engine.snapshot.review_lists import NEWEST_FIRST
from graphexp.errors import InputError, quoted
from graphexp.outputs.audit.rates import rate_name
from graphexp.outputs.pages.render import Values
from graphexp_service.core import listing
from graphexp_service.core.arrivals import ids_of_arrivals
from graphexp_service.core.live.window import Window
from graphexp_service.http_adapter.console import downloads
from graphexp_service.http_adapter.console.visit import Console, Visit, whole_number

# After rendering a part, it is left as it is for so many times as long as that took. So however
# large the window is, open consoles take a bounded share of the service's time.
_PAUSE_FACTOR = 100
_PAUSE_FACTOR_ON_OPENING = 5

_POSITION_DIGITS = 18
_MOST_KEPT_PARTS = 16

_OFFERED = ("Explain", "GetAudit", "Ingest")
"""The operations on which it depends what the parts link to."""

_RATE_NAMES = {
    key: rate_name(key, Nouns.of(""))
    for key in ("flagged", "false_negative", "false_positive", "precision")
}


class _Choice(NamedTuple):
    """Whose running audit is shown. These are the names in an address too."""

    detector: str
    against: str
    """Empty for no comparison."""
    verdict: str
    """The comparison's."""

    @classmethod
    def of(cls, visit: Visit, usual_verdict: str = CURRENT) -> "_Choice":
        query = visit.query
        detector = cleaned_detector_name(query.get("detector", GRAPH))
        against = query.get("against") and cleaned_detector_name(query["against"], "against")
        if (verdict := query.get("verdict", usual_verdict)) not in VERDICTS:
            raise InputError(f"The verdict is {quoted(verdict)}; choose {' or '.join(VERDICTS)}.")
        return cls(detector, "" if against in (None, detector) else against or "", verdict)

    @property
    def query(self) -> str:
        return urlencode(self._asdict())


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
            state, started = (
                (id(window), window.start, window.position, window.edits),
                time.monotonic(),
            )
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
        self._rates = lru_cache(_MOST_KEPT_PARTS)(self._new_rates)
        self._comparison = lru_cache(_MOST_KEPT_PARTS)(self._new_comparison)

    async def page(self, visit: Visit) -> Response:
        if visit.backend.live is None:
            return await visit.page("not_live.html", title="Live")
        window = visit.backend.live.window  # If that is out of date, the first refresh says so.
        choice = _Choice.of(visit)
        if not choice.against and choice.detector != GRAPH:
            choice = choice._replace(against=GRAPH)
        parts = [self._rates(choice.detector)]
        if choice.against:
            parts.append(self._comparison(choice))
        else:  # The changes are the graph's, so they stand beside no other detector's figures.
            parts.append(self._changes)
        texts = [await part.text(visit, window, _PAUSE_FACTOR_ON_OPENING) for part in parts]
        names = [GRAPH, *window.detectors(), choice.detector, choice.against or GRAPH]
        return await visit.page(
            "live.html",
            parts=map(Markup, texts),
            choice=choice,
            detectors=list(dict.fromkeys(names)),
        )

    async def changes(self, visit: Visit) -> Response:
        return visit.part(await self._changes.text(visit, await _window(visit)))

    async def rates(self, visit: Visit) -> Response:
        part = self._rates(_Choice.of(visit).detector)
        return visit.part(await part.text(visit, await _window(visit)))

    async def comparison(self, visit: Visit) -> Response:
        choice = _Choice.of(visit)
        part = self._comparison(choice._replace(against=choice.against or GRAPH))
        return visit.part(await part.text(visit, await _window(visit)))

    def _new_rates(self, detector: str) -> _SharedPart:
        return _SharedPart("live_rates.html", partial(self._values_of_rates, detector))

    def _new_comparison(self, choice: _Choice) -> _SharedPart:
        return _SharedPart("live_comparison.html", partial(self._values_of_comparison, choice))

    async def _values_of_changes(self, window: Window) -> Values:
        return {"changes": window.recent_changes(), "position": window.position}

    async def _audit_of(self, window: Window) -> RunningAudit:
        snapshot = self._console.backend.snapshot
        return await asyncio.to_thread(RunningAudit, window.journal(), snapshot)

    async def _values_of_comparison(self, choice: _Choice, window: Window) -> Values:
        audit, names = await self._audit_of(window), (choice.detector, choice.against)
        comparison = await asyncio.to_thread(audit.compare, names, choice.verdict)
        return {"comparison": comparison, "choice": choice, "position": audit.window.position}

    async def _values_of_rates(self, detector: str, window: Window) -> Values:
        audit, settings = (
            await self._audit_of(window),
            self._console.backend.require_live().settings,
        )
        seconds = drift_period(audit.window, settings.window_seconds, settings.window_events)
        return {
            "report": await asyncio.to_thread(running_report, audit, detector, seconds),
            "detector": detector,
            "noun": detector_noun(detector),
            "names": _RATE_NAMES,
            "settings": settings,
            "share_of": share_of,
            "recent_drifts": recent_drifts,
            "drift_finding": drift_finding,
        }


async def arrivals(visit: Visit) -> Response:
    """The reviews behind a count of the running audit."""
    after = whole_number("position", visit.query.get("after", "0"), _POSITION_DIGITS)
    outcome, degree = visit.query.get("outcome", "all"), visit.query.get("degree", "")
    wanted = Arrivals(outcome, degree, after, *(choice := _Choice.of(visit, FIRST)))
    noun = "unscored review" if outcome == UNSCORED else outcome_named(outcome).name(Nouns.of(""))
    if downloads.is_asked_for(visit):
        ids, _total = await ids_of_arrivals(visit.backend, wanted)
        return await downloads.review_list(visit, f"live-{wanted.outcome}", ids)
    ids, total = await ids_of_arrivals(visit.backend, wanted, visit.page_number())
    listed = await listing.reviews_by_id(visit.backend, ids, visit.call)
    still_there = {review.review_id for review in listed.reviews}
    return await visit.page(
        "live_reviews.html",
        wanted=wanted,
        noun=noun,
        choice=choice,
        detector_noun=detector_noun,
        listed=listed._replace(total=total, page=visit.page_number(), order=NEWEST_FIRST),
        removed=[review_id for review_id in ids if review_id not in still_there],
    )


async def _window(visit: Visit) -> Window:
    """Without a worker or Redis nothing changes, which must not pass for a quiet day."""
    live = visit.backend.require_live()
    await visit.backend.require_worker()
    return live.window
