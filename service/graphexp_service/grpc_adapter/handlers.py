"""What every RPC has in common: a request id, metrics, a log line, and errors as status codes."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple

import grpc

from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.logs import log, log_crash
from graphexp.v1 import audit_pb2 as pb
from graphexp_service import metrics

_LOGGED = ("SubmitAudit", "CancelAudit")


class Call(NamedTuple):
    context: grpc.aio.ServicerContext[Any, Any]
    request_id: str
    traced: bool
    """Whether the caller chose the request id."""

    async def write(self, response: Any) -> None:
        try:
            await self.context.write(response)
        except (grpc.aio.InternalError, asyncio.InvalidStateError):  # The caller has gone.
            raise asyncio.CancelledError from None


Behaviour = Callable[[Any, Call], Awaitable[Any]]
"""Takes the request, or an iterator of them. Responses are messages, or already bytes."""


def handlers(behaviours: Mapping[str, Behaviour]) -> grpc.GenericRpcHandler:
    table = {}
    for method in metrics.SERVICE.methods:
        shape = "_".join(
            "stream" if s else "unary" for s in (method.client_streaming, method.server_streaming)
        )
        table[method.name] = getattr(grpc, f"{shape}_rpc_method_handler")(
            _wrapped(method.name, behaviours[method.name]),
            request_deserializer=getattr(pb, method.input_type.name).FromString,
            response_serializer=_serialise,
        )
    return grpc.method_handlers_generic_handler(metrics.SERVICE.full_name, table)


def _serialise(response: Any) -> bytes:
    return response if isinstance(response, bytes) else response.SerializeToString()


def _wrapped(method: str, behaviour: Behaviour) -> Callable[[Any, Any], Awaitable[Any]]:
    async def handle(request: Any, context: Any) -> Any:
        started, status = time.perf_counter(), "OK"
        given = dict(context.invocation_metadata()).get("x-request-id", "")[:128]
        call = Call(context, given or f"{random.getrandbits(64):016x}", bool(given))
        try:
            return await behaviour(request, call)
        except GraphExpError as error:
            status, message = error.status, str(error)
        except asyncio.CancelledError:
            left = context.time_remaining()
            status = "DEADLINE_EXCEEDED" if left is not None and left < 0.01 else "CANCELLED"
            raise
        except Exception:
            log_crash("call crashed", method=method, request_id=call.request_id)
            status, message = (
                "INTERNAL",
                f"The service failed; its log has more under {call.request_id}.",
            )
        finally:
            seconds = time.perf_counter() - started
            metrics.count_request(method, status)
            metrics.SECONDS[method].observe(seconds)
            level = (
                logging.INFO
                if call.traced or status != "OK" or method in _LOGGED
                else logging.DEBUG
            )
            log(
                level,
                "call",
                method=method,
                status=status,
                request_id=call.request_id,
                seconds=round(seconds, 6),
            )
        await context.abort(
            grpc.StatusCode[status], message[:2000], (("x-request-id", call.request_id),)
        )

    return handle
