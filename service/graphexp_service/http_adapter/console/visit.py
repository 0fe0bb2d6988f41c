"""What a view of the console works with."""

import asyncio
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl

import xxhash
from starlette.datastructures import QueryParams
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from graphexp.errors import GraphExpError, InputError, quoted
from graphexp.runtime.daemon.review_links import ReviewLinks
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.http_adapter.callers import Caller
from graphexp_service.http_adapter.console.rendering import Templates
from graphexp_service.http_adapter.statuses import http_status_of

_MOST_FORM_BYTES = 64 << 10
_MOST_DIGITS = 9

_ERROR_HEADINGS = {
    "INVALID_ARGUMENT": "That cannot be done.",
    "NOT_FOUND": "There is nothing here.",
    "PERMISSION_DENIED": "That is not allowed.",
    "RESOURCE_EXHAUSTED": "The service is busy.",
    "UNAVAILABLE": "The service cannot answer now.",
    "DEADLINE_EXCEEDED": "The answer took too long.",
}


class Console:
    """What all visits share."""

    def __init__(self, backend: Backend, review_links: ReviewLinks | None) -> None:
        self.backend = backend
        self.review_links = review_links
        self._templates = Templates(links_to_nodes=True)
        self._templates_without_links = Templates(links_to_nodes=False)

    async def render(self, template: str, caller: Caller | None, **values: object) -> str:
        """It runs in a thread, since an audit's report takes long enough to hold up other calls."""
        may_explain = caller is not None and caller.may("Explain")
        templates = self._templates if may_explain else self._templates_without_links
        shared = {"review_links": self.review_links, "is_live": self.backend.live is not None}
        shared["has_reviews"] = self.backend.snapshot.is_review_network
        return await asyncio.to_thread(
            templates.render, template, caller=caller, **shared, **values
        )

    def html(self, text: str, status: int = HTTPStatus.OK) -> Response:
        headers = {"content-security-policy": self._templates.security_policy}
        return HTMLResponse(text, status, headers)

    async def page(
        self, request: Request, template: str, status: int = HTTPStatus.OK, **values: object
    ) -> Response:
        caller, path = getattr(request.state, "caller", None), request.scope["path"]
        searched = request.query_params.get("id", "") if path == "/search" else ""
        text = await self.render(template, caller, path=path, searched=searched, **values)
        return self.html(text, status)

    async def error_page(self, request: Request, error: GraphExpError) -> Response:
        heading = _ERROR_HEADINGS.get(error.status, "Something went wrong.")
        status = http_status_of(error)
        return await self.page(request, "error.html", status, heading=heading, reason=str(error))


class Visit(NamedTuple):
    """One request of a caller who may make it."""

    console: Console
    request: Request
    caller: Caller
    call: Call

    @property
    def backend(self) -> Backend:
        return self.console.backend

    @property
    def query(self) -> QueryParams:
        return self.request.query_params

    def path_part(self, name: str) -> str:
        return self.request.path_params[name]

    async def page(self, template: str, status: int = HTTPStatus.OK, **values: object) -> Response:
        return await self.console.page(self.request, template, status, **values)

    async def render(self, template: str, **values: object) -> str:
        return await self.console.render(template, self.caller, **values)

    def part(self, text: str) -> Response:
        """A part of a page, with which the page's script replaces the one that it has."""
        tag = f'"{xxhash.xxh3_64_hexdigest(text.encode())}"'
        if self.request.headers.get("if-none-match") == tag:
            return Response(status_code=HTTPStatus.NOT_MODIFIED, headers={"etag": tag})
        response = self.console.html(text)
        response.headers["etag"] = tag
        return response

    def page_number(self) -> int:
        return max(whole_number("page", self.query.get("page", "1")), 1)


def redirect(url: str) -> Response:
    return RedirectResponse(url, HTTPStatus.SEE_OTHER)


def whole_number(name: str, text: str, most_digits: int = _MOST_DIGITS) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) <= most_digits):
        raise InputError(f"The {name} is {quoted(text)}, which is no whole number. Check the link.")
    return int(text)


async def read_form(request: Request, most_bytes: int = _MOST_FORM_BYTES) -> QueryParams:
    body = await read_body(request, most_bytes)
    return QueryParams(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))


async def read_body(request: Request, most_bytes: int) -> bytes:
    body = b""
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > most_bytes:
                raise InputError(f"The form is over {most_bytes >> 10:,} KiB. Enter less.")
    except ClientDisconnect:
        raise InputError("The form came in only in part. Send it again.") from None
    return body
