"""A route for each RPC of the proto, in the Connect protocol."""

from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, contextmanager
from http import HTTPStatus
from typing import Any

from connectrpc.code import Code
from connectrpc.compression.gzip import GzipCompression
from connectrpc.errors import ConnectError
from connectrpc.method import IdempotencyLevel, MethodInfo, StreamType
from connectrpc.request import RequestContext
from connectrpc.server import ConnectASGIApplication, Endpoint
from google.protobuf.descriptor import MethodDescriptor
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from graphexp.errors import GraphExpError
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.auth.rights import operation_of
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.observing import count_call, observed
from graphexp_service.core.operations import OPERATIONS, SERVICE
from graphexp_service.http_adapter import coding
from graphexp_service.http_adapter.callers import REQUEST_ID, Caller
from graphexp_service.http_adapter.statuses import json_error, json_refusal

RPC_PREFIX = f"/{SERVICE.full_name}/"

Context = RequestContext[Any, Any]

_CODECS = [coding.PassThrough("json"), coding.PassThrough("proto")]
_FASTEST_GZIP = GzipCompression(level=1)  # It runs on the event loop.


def rpc_routes(backend: Backend) -> list[Route]:
    return [
        Route(RPC_PREFIX + method.name, _RpcRoute(backend, method), methods=["POST"])
        for method in SERVICE.methods
    ]


class _RpcRoute:
    """Refuses what it can before the request's body is read, and leaves the rest to the library."""

    def __init__(self, backend: Backend, method: MethodDescriptor) -> None:
        self._backend, self._method = backend, method
        start = "application/connect+" if method.server_streaming else "application/"
        self._content_types = (f"{start}json", f"{start}proto")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app_for(Request(scope))(scope, receive, send)

    def _app_for(self, request: Request) -> ASGIApp:
        name, caller = self._method.name, request.state.caller
        try:
            caller.check(operation_of(name))
        except GraphExpError as error:
            count_call(name, error.status)
            return json_refusal(error)
        content_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if refusal := self._refusal_of(content_type):
            return refusal
        rpc = _Rpc(self._backend, self._method, caller, is_json=content_type.endswith("json"))
        return _Connect(
            service=rpc,
            endpoints=lambda rpc: {request.scope["path"]: rpc.endpoint()},
            read_max_bytes=self._backend.limits.max_message_mib << 20,
            compressions=[_FASTEST_GZIP],
            codecs=_CODECS,
        )

    def _refusal_of(self, content_type: str) -> Response | None:
        name = self._method.name
        if self._method.client_streaming:
            message = (
                f"{name} streams both ways, which HTTP/1.1 cannot carry. "
                f"Call {name.removesuffix('Stream')}, or use gRPC."
            )
            return json_error("unimplemented", message, HTTPStatus.NOT_IMPLEMENTED)
        if content_type not in self._content_types:
            message = f"Give {name} the Content-Type {' or '.join(self._content_types)}."
            return json_error("invalid_argument", message, HTTPStatus.UNSUPPORTED_MEDIA_TYPE)
        return None


class _Rpc:
    """One call. Its requests and responses are bytes, as `coding` explains."""

    def __init__(
        self, backend: Backend, method: MethodDescriptor, caller: Caller, *, is_json: bool
    ) -> None:
        self._backend, self._method, self._caller = backend, method, caller
        self._operation = OPERATIONS[method.name]
        self._request_class = getattr(pb, method.input_type.name)
        self._response_class = getattr(pb, method.output_type.name)
        self._is_json = is_json

    def endpoint(self) -> Any:
        streams = self._method.server_streaming
        info = MethodInfo(
            name=self._method.name,
            service_name=SERVICE.full_name,
            input=bytes,
            output=bytes,
            idempotency_level=IdempotencyLevel.UNKNOWN,
            stream_type=StreamType.SERVER_STREAM if streams else StreamType.UNARY,
        )
        if streams:
            return Endpoint.server_stream(method=info, function=self._stream)
        return Endpoint.unary(method=info, function=self._answer)

    async def _answer(self, body: bytes, context: Context) -> bytes:
        with self._calling(context) as call:
            request = await coding.decode(body, self._request_class, is_json=self._is_json)
            return await self._encode(await self._operation(self._backend, request, call))

    async def _stream(self, body: bytes, context: Context) -> AsyncIterator[bytes]:
        with self._calling(context) as call:
            request = await coding.decode(body, self._request_class, is_json=self._is_json)
            async with aclosing(self._operation(self._backend, request, call)) as responses:
                async for response in responses:
                    self._caller.check(self._method.name)
                    yield await self._encode(response)

    async def _encode(self, response: Any) -> bytes:
        return await coding.encode(response, self._response_class, is_json=self._is_json)

    @contextmanager
    def _calling(self, context: Context) -> Iterator[Call]:
        """This is the one place where the errors of a call become Connect's codes."""
        timeout_ms = context.timeout_ms
        call = self._caller.begin_call(None if timeout_ms is None else timeout_ms / 1000)
        context.response_headers[REQUEST_ID] = call.request_id
        try:
            with observed(self._method.name, call), self._backend.open_calls.holding():
                yield call
        except GraphExpError as error:
            raise ConnectError(Code[error.status], str(error)) from None


class _Connect(ConnectASGIApplication[_Rpc]):
    @property
    def path(self) -> str:
        return RPC_PREFIX.removesuffix("/")
