"""Checks the token of every call but a health check, before its request is read."""

from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from grpc_reflection.v1alpha import reflection

from graphexp.errors import GraphExpError
from graphexp_service.core.observing import count_call
from graphexp_service.core.operations import SERVICE
from graphexp_service.core.rights import REFLECTION, check_rights
from graphexp_service.core.tokens import Tokens
from graphexp_service.grpc_adapter import health
from graphexp_service.grpc_adapter.handlers import Context, abort_with


class TokenCheck(grpc.aio.ServerInterceptor):
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], details: Any
    ) -> Any:
        handler = await continuation(details)
        if details.method.startswith(f"/{health.SERVICE_NAME}/"):
            return handler
        operation = _operation_at(details.method)
        authorization = dict(details.invocation_metadata).get("authorization", "")
        try:
            rights = self._tokens.rights_of(authorization)
            if handler is not None:  # Without one nothing runs, and gRPC answers UNIMPLEMENTED.
                check_rights(operation, rights)
        except GraphExpError as error:
            return _refusing_handler(operation, error)
        return handler


def _operation_at(path: str) -> str:
    """The core's name for an RPC. Any other service's keeps its path, which no right allows."""
    if path.startswith(f"/{reflection.SERVICE_NAME}/"):
        return REFLECTION
    return path.removeprefix(f"/{SERVICE.full_name}/")


def _refusing_handler(operation: str, error: GraphExpError) -> Any:
    async def refuse(_requests: Any, context: Context) -> None:
        count_call(operation, error.status)
        await abort_with(context, error)

    # The streaming form fits a call of any shape, and reads nothing that the caller sent.
    return grpc.stream_stream_rpc_method_handler(refuse)
