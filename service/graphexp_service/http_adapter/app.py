"""All the HTTP routes, behind one door. A route is closed unless it is named here as open."""

from contextlib import nullcontext
from http import HTTPStatus

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route, Router
from starlette.types import Message, Receive, Scope, Send

from graphexp.errors import AuthenticationError, GraphExpError, InputError, NotFoundError
from graphexp.runtime.daemon.review_links import ReviewLinks
from graphexp_service.access import Access
from graphexp_service.core.backend import Backend
from graphexp_service.core.observing import CONSOLE, count_call
from graphexp_service.http_adapter.callers import Caller
from graphexp_service.http_adapter.console import signing_in
from graphexp_service.http_adapter.console.routes import console_routes
from graphexp_service.http_adapter.console.visit import Console
from graphexp_service.http_adapter.guards import KnownHosts, refuse_other_sites
from graphexp_service.http_adapter.rpcs import RPC_PREFIX, rpc_routes
from graphexp_service.http_adapter.sessions import Sessions
from graphexp_service.http_adapter.statuses import json_error, json_refusal

OPEN_PATHS = frozenset({signing_in.PATH, signing_in.SIGN_OUT_PATH, "/livez", "/readyz"})

_ON_EVERY_RESPONSE = [
    (b"cache-control", b"no-store"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),  # Our addresses hold ids, and links lead to other sites.
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"cross-origin-opener-policy", b"same-origin"),
]


class App:
    def __init__(
        self,
        routes: list[Route],
        console: Console,
        access: Access,
        sessions: Sessions | None,
        hosts: KnownHosts,
    ) -> None:
        self.routes = routes
        self._router = Router(routes, redirect_slashes=False, default=self._not_found)
        self._console, self._hosts = console, hosts
        self._access, self._sessions = access, sessions

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_ON_EVERY_RESPONSE]
            await send(message)

        request = Request(scope)
        try:
            caller = await self._admit(request)
        except GraphExpError as error:
            refusal = await self._refusal(request, error)
            await refusal(scope, receive, send_with_headers)
        else:
            with caller.following_session() if caller else nullcontext():
                await self._router(scope, receive, send_with_headers)

    async def _admit(self, request: Request) -> Caller | None:
        """Raises, or returns the caller, of which an open route has none."""
        self._hosts.check(request.headers)
        refuse_other_sites(request.method, request.headers)
        if not all(name.isascii() and _is_utf8(value) for name, value in request.headers.raw):
            raise InputError("A header of the request is not UTF-8 text. Correct it.")
        if request.scope["path"] in OPEN_PATHS:
            return None
        caller = Caller(request, self._access, self._sessions)
        await caller.admit()
        request.state.caller = caller
        return caller

    async def _refusal(self, request: Request, error: GraphExpError) -> Response:
        path = request.scope["path"]
        operation = path.removeprefix(RPC_PREFIX) if path.startswith(RPC_PREFIX) else CONSOLE
        count_call(operation, error.status)
        if "text/html" not in request.headers.get("accept", ""):
            return json_refusal(error)
        if isinstance(error, AuthenticationError):
            return signing_in.redirect_to_form(request)
        return await self._console.error_page(request, error)

    async def _not_found(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"].startswith(RPC_PREFIX):
            message = "The service has no such RPC. Check its name in audit.proto."
            response = json_error("unimplemented", message, HTTPStatus.NOT_FOUND)
        else:
            error = NotFoundError("The console has no page at this address. Check the link.")
            response = await self._refusal(Request(scope), error)
        await response(scope, receive, send)


def new_app(
    backend: Backend, access: Access, hosts: KnownHosts, review_links: ReviewLinks | None
) -> App:
    async def livez(_request: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def readyz(_request: Request) -> Response:
        if backend.ready:
            return PlainTextResponse("ok\n")
        return PlainTextResponse("not ready\n", HTTPStatus.SERVICE_UNAVAILABLE)

    console = Console(backend, review_links)
    sessions = Sessions(backend, access.tokens) if access.tokens else None
    routes = [
        *rpc_routes(backend),
        *console_routes(console),
        *signing_in.routes(console, sessions),
        Route("/livez", livez),
        Route("/readyz", readyz),
    ]
    return App(routes, console, access, sessions, hosts)


def _is_utf8(value: bytes) -> bool:
    try:
        value.decode()
    except UnicodeError:
        return False
    return True
