"""A gRPC handler for each RPC of the proto. This is the one place where errors become statuses."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor

from graphexp.errors import GraphExpError
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.access import Access
from graphexp_service.core.auth.rights import check_rights, operation_of
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.observing import observed
from graphexp_service.core.operations import OPERATIONS, SERVICE
from graphexp_service.grpc_adapter.callers import names_of_peer

Context = grpc.aio.ServicerContext[Any, Any]

_REQUEST_ID = "x-request-id"
_MAX_ERROR_LENGTH = 2000  # The message travels in the metadata, which clients limit.

# By whether the requests are a stream, and whether the responses are.
_HANDLER_MAKERS: dict[tuple[bool, bool], Callable[..., Any]] = {
    (False, False): grpc.unary_unary_rpc_method_handler,
    (False, True): grpc.unary_stream_rpc_method_handler,
    (True, False): grpc.stream_unary_rpc_method_handler,
    (True, True): grpc.stream_stream_rpc_method_handler,
}


def audit_service_handlers(backend: Backend, access: Access) -> grpc.GenericRpcHandler:
    handlers = {}
    for method in SERVICE.methods:
        make_handler = _HANDLER_MAKERS[method.client_streaming, method.server_streaming]
        handlers[method.name] = make_handler(
            _behaviour(backend, access, method),
            request_deserializer=getattr(pb, method.input_type.name).FromString,
            response_serializer=_serialise,
        )
    return grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)


async def abort_with(context: Context, error: GraphExpError, call: Call | None = None) -> None:
    """End an RPC with the error's status and message, and the call's request id if it has one."""
    trailing_metadata = ((_REQUEST_ID, call.request_id),) if call else ()
    message = str(error)[:_MAX_ERROR_LENGTH]
    await context.abort(grpc.StatusCode[error.status], message, trailing_metadata)


def _behaviour(
    backend: Backend, access: Access, method: MethodDescriptor
) -> Callable[[Any, Any], Awaitable[Any]]:
    name, operation = method.name, OPERATIONS[method.name]
    streams_requests, streams_responses = method.client_streaming, method.server_streaming

    async def handle(request: Any, context: Any) -> Any:
        metadata = dict(context.invocation_metadata())
        authorization = metadata.get("authorization", "")
        names = names_of_peer(context) if access.goes_by_certificate(authorization) else []

        def check_caller(wanted: str = operation_of(name)) -> None:
            """A stream does this for each message, since its rights may have been withdrawn."""
            if access.checks_callers:
                check_rights(wanted, access.grant_for(authorization, names).rights)

        call = None
        try:
            call = Call.begin(
                request_id=metadata.get(_REQUEST_ID, ""),
                timeout=context.time_remaining(),
                caller=access.grant_for(authorization, names).name,
                check=check_caller,
            )
            with observed(name, call), backend.open_calls.holding():
                if streams_requests:
                    request = _checking_each(request, check_caller)
                if not streams_responses:
                    return await operation(backend, request, call)
                responses = operation(backend, request, call)
                await _write_all(context, responses, check_caller)
        except GraphExpError as error:
            await abort_with(context, error, call)

    return handle


async def _checking_each(
    requests: AsyncIterator[Any], check_caller: Callable[[], None]
) -> AsyncIterator[Any]:
    async for request in requests:
        check_caller()
        yield request


async def _write_all(
    context: Context, responses: AsyncGenerator[Any, None], check_caller: Callable[[], None]
) -> None:
    async with aclosing(responses):
        async for response in responses:
            check_caller()
            try:
                await context.write(response)
            except (grpc.aio.InternalError, asyncio.InvalidStateError):  # The caller has gone.
                raise asyncio.CancelledError from None


def _serialise(response: Any) -> bytes:
    return response if isinstance(response, bytes) else response.SerializeToString()
