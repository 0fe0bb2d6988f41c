"""Checks the caller's rights for every call but a health check, before its request is read."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from typing import Any

import grpc
from grpc_reflection.v1alpha import reflection

from graphexp.errors import GraphExpError, InputError
from graphexp_service.access import Access
from graphexp_service.core.auth.rights import REFLECTION, check_rights, operation_of
from graphexp_service.core.observing import count_call
from graphexp_service.core.operations import SERVICE
from graphexp_service.grpc_adapter import health
from graphexp_service.grpc_adapter.callers import names_of_peer
from graphexp_service.grpc_adapter.handlers import Context, abort_with


class RightsCheck(grpc.aio.ServerInterceptor):
    def __init__(self, access: Access) -> None:
        self._access = access

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], details: Any
    ) -> Any:
        handler = await continuation(details)
        if details.method.startswith(f"/{health.SERVICE_NAME}/"):
            return handler
        operation = _operation_at(details.method)
        authorization = dict(details.invocation_metadata).get("authorization", "")

        def check(certificate_names: Sequence[str]) -> None:
            grant = self._access.grant_for(authorization, certificate_names)
            if handler is not None:  # Without one nothing runs, and gRPC answers UNIMPLEMENTED.
                check_rights(operation_of(operation), grant.rights)

        if self._access.goes_by_certificate(authorization):
            return _checking_handler(operation, handler, check) if handler else None
        try:
            check([])
        except GraphExpError as error:
            # The streaming form fits a call of any shape, and reads nothing that the caller sent.
            return grpc.stream_stream_rpc_method_handler(partial(_refuse, operation, error))
        return handler


def _operation_at(path: str) -> str:
    """The core's name for an RPC. Any other service's keeps its path, which no right allows."""
    if path.startswith(f"/{reflection.SERVICE_NAME}/"):
        return REFLECTION
    return path.removeprefix(f"/{SERVICE.full_name}/")


async def _refuse(operation: str, error: GraphExpError, _requests: Any, context: Context) -> None:
    count_call(operation, error.status)
    await abort_with(context, error)


def _checking_handler(operation: str, handler: Any, check: Callable[[Sequence[str]], None]) -> Any:
    """gRPC shows the certificate only to a handler.

    This one takes its requests as a stream, or gRPC would read the first before the check.
    """
    behaviour = (
        handler.unary_unary or handler.unary_stream or handler.stream_unary or handler.stream_stream
    )

    async def check_and_handle(requests: Any, context: Context) -> Any:
        try:
            check(names_of_peer(context))
            request = requests if handler.request_streaming else await context.read()
            if request is grpc.aio.EOF:
                raise InputError(f"The call of {operation} has no request. Send one.")
        except GraphExpError as error:
            return await _refuse(operation, error, requests, context)
        outcome = behaviour(request, context)
        if not isinstance(outcome, AsyncIterator):
            return await outcome
        async for response in outcome:
            await context.write(response)
        return None

    coding = handler.request_deserializer, handler.response_serializer
    if handler.response_streaming:
        return grpc.stream_stream_rpc_method_handler(check_and_handle, *coding)
    return grpc.stream_unary_rpc_method_handler(check_and_handle, *coding)
