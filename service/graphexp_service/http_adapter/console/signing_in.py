"""Trades a token for a session cookie, and gives the cookie up again."""

import logging
import re
from http import HTTPStatus
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from graphexp.errors import AuthenticationError, InputError
from graphexp.runtime.daemon.logs import log
from graphexp_service.core.observing import CONSOLE, count_call
from graphexp_service.core.tokens import Tokens
from graphexp_service.http_adapter.console.visit import Console, read_form, redirect
from graphexp_service.http_adapter.sessions import new_session, set_session

PATH = "/sign-in"

# A browser reads "//host" and "/\host" as another site, and drops tabs and line breaks before that.
_OWN_ADDRESS = re.compile(r"/(?![/\\])[!-~]*")
_WRONG_TOKEN = "This service has no such token. Check it, or ask the service's operator for one."


def routes(console: Console, tokens: Tokens | None) -> list[Route]:
    async def sign_in(request: Request) -> Response:
        destination = request.query_params.get("next", "/")
        if not _OWN_ADDRESS.fullmatch(destination):
            destination = "/"
        if tokens is None:
            return redirect(destination)
        if request.method != "POST":
            return await console.page(request, "sign_in.html", problem="")
        try:
            token = (await read_form(request)).get("token", "").strip()
            grant = tokens.grant_for(f"Bearer {token}")
        except (AuthenticationError, InputError):
            count_call(CONSOLE, AuthenticationError.status)
            log(logging.INFO, "sign-in refused")
            status = HTTPStatus.UNAUTHORIZED
            return await console.page(request, "sign_in.html", status, problem=_WRONG_TOKEN)
        log(logging.INFO, "signed in", caller=grant.name)
        response = redirect(destination)
        set_session(request, response, new_session(grant))
        return response

    async def sign_out(request: Request) -> Response:
        response = redirect(PATH)
        set_session(request, response, "")
        return response

    return [
        Route(PATH, sign_in, methods=["GET", "POST"]),
        Route("/sign-out", sign_out, methods=["POST"]),
    ]


def redirect_to_form(request: Request) -> Response:
    """After signing in, the analyst gets the page that was asked for."""
    if request.method != "GET":
        return redirect(PATH)
    wanted = request.scope["raw_path"]
    if query := request.scope["query_string"]:
        wanted += b"?" + query
    return redirect(f"{PATH}?{urlencode({'next': wanted})}")
