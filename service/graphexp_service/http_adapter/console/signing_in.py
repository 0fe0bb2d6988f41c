"""Trades a token for a session cookie, and ends the session again."""

import logging
import re
from http import HTTPStatus
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from graphexp.errors import AuthenticationError, GraphExpError, InputError
from graphexp.runtime.daemon.logs import log
from graphexp_service.core.observing import CONSOLE, count_call
from graphexp_service.http_adapter.console.visit import Console, read_form, redirect
from graphexp_service.http_adapter.sessions import Sessions, session_of, set_session
from graphexp_service.http_adapter.statuses import http_status_of

PATH = "/sign-in"
SIGN_OUT_PATH = "/sign-out"

# A browser reads "//host" and "/\host" as another site, and drops tabs and line breaks before that.
_OWN_ADDRESS = re.compile(r"/(?![/\\])[!-~]*")
_WRONG_TOKEN = "This service has no such token. Check it, or ask the service's operator for one."


def routes(console: Console, sessions: Sessions | None) -> list[Route]:
    async def sign_in(request: Request) -> Response:
        destination = own_address(request.query_params.get("next", ""), "/")
        if sessions is None:
            return redirect(destination)
        if request.method != "POST":
            return await console.page(request, "sign_in.html", problem="")
        try:
            token = (await read_form(request)).get("token", "").strip()
            grant = sessions.tokens.grant_for(f"Bearer {token}")
        except (AuthenticationError, InputError):
            count_call(CONSOLE, AuthenticationError.status)
            log(logging.INFO, "sign-in refused")
            status = HTTPStatus.UNAUTHORIZED
            return await console.page(request, "sign_in.html", status, problem=_WRONG_TOKEN)
        try:
            session = await sessions.begin(grant, in_place_of=session_of(request))
        except GraphExpError as error:
            count_call(CONSOLE, error.status)
            status = http_status_of(error)
            return await console.page(request, "sign_in.html", status, problem=str(error))
        log(logging.INFO, "signed in", caller=grant.name)
        response = redirect(destination)
        set_session(request, response, session)
        return response

    async def sign_out(request: Request) -> Response:
        """It is open to a refused session too, since the cause of the refusal may pass."""
        try:
            grant = await sessions.end(session_of(request)) if sessions else None
        except GraphExpError as error:  # The browser keeps its cookie, so that it can try again.
            count_call(CONSOLE, error.status)
            status = http_status_of(error)
            return await console.page(request, "not_signed_out.html", status, reason=str(error))
        if grant:
            log(logging.INFO, "signed out", caller=grant.name)
        response = redirect(PATH)
        set_session(request, response, "")
        return response

    return [
        Route(PATH, sign_in, methods=["GET", "POST"]),
        Route(SIGN_OUT_PATH, sign_out, methods=["POST"]),
    ]


def own_address(given: str, otherwise: str) -> str:
    """Return an address that a request gives, unless it could lead to another site."""
    return given if _OWN_ADDRESS.fullmatch(given) else otherwise


def redirect_to_form(request: Request) -> Response:
    """After signing in, the analyst gets the page that was asked for."""
    if request.method != "GET":
        return redirect(PATH)
    wanted = request.scope["raw_path"]
    if query := request.scope["query_string"]:
        wanted += b"?" + query
    return redirect(f"{PATH}?{urlencode({'next': wanted})}")
