"""The cookie that tells people apart who share a token, or have none. It gives no right."""

import re
import secrets
from collections.abc import Awaitable, Callable

from starlette.responses import Response

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.runtime.labelling.answers import Analyst
from graphexp_service.http_adapter.console.visit import Visit

_COOKIE = "graphexp_browser"
_COOKIE_SECONDS = 365 * SECONDS_PER_DAY
_ID_BYTES = 8
_ID = re.compile(rf"[0-9a-f]{{{2 * _ID_BYTES}}}")


def knowing_analyst(
    view: Callable[[Visit, Analyst], Awaitable[Response]],
) -> Callable[[Visit], Awaitable[Response]]:
    """Tells a view who is asking. A browser that has no id yet gets one with the response."""

    async def serve(visit: Visit) -> Response:
        sent = visit.request.cookies.get(_COOKIE, "")
        browser = sent if _ID.fullmatch(sent) else secrets.token_hex(_ID_BYTES)
        response = await view(visit, Analyst(visit.caller.name, browser))
        if browser != sent:
            response.set_cookie(_COOKIE, browser, _COOKIE_SECONDS, httponly=True, samesite="lax")
        return response

    return serve
