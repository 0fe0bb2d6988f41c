"""gRPC's health service, answering from the backend's readiness.

The library's own servicer is not used. It keeps any number of watchers, which need no token, until
the server is forced to stop. Here they are bounded, and end when a drain begins.
"""

import asyncio
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from graphexp.errors import LimitError
from graphexp_service.core.backend import Backend
from graphexp_service.core.limits import MAX_WATCHERS, Gate
from graphexp_service.core.operations import SERVICE
from graphexp_service.grpc_adapter.handlers import abort_with

SERVICE_NAME = "grpc.health.v1.Health"
_KNOWN_SERVICES = ("", SERVICE.full_name)
_POLL_SECONDS = 0.25
_Response = health_pb2.HealthCheckResponse


class Health(health_pb2_grpc.HealthServicer):  # type: ignore[misc]
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._watchers = Gate(MAX_WATCHERS, "health watches are open")

    async def Check(self, request: Any, context: Any) -> Any:
        response = self._state(request.service)
        if response.status == _Response.SERVICE_UNKNOWN:
            await context.abort(grpc.StatusCode.NOT_FOUND, f"Ask for {SERVICE.full_name}, or ''.")
        return response

    async def List(self, _request: Any, _context: Any) -> Any:
        return health_pb2.HealthListResponse(
            statuses={name: self._state(name) for name in _KNOWN_SERVICES}
        )

    async def Watch(self, request: Any, context: Any) -> None:
        last_sent = None
        try:
            with self._watchers.holding():
                while True:
                    draining = self._backend.draining.is_set()
                    state = self._state(request.service)
                    if state != last_sent:
                        await context.write(state)
                        last_sent = state
                    if draining:
                        return
                    await asyncio.sleep(_POLL_SECONDS)
        except LimitError as error:
            await abort_with(context, error)

    def _state(self, service: str) -> Any:
        if service not in _KNOWN_SERVICES:
            return _Response(status=_Response.SERVICE_UNKNOWN)
        return _Response(status=_Response.SERVING if self._backend.ready else _Response.NOT_SERVING)
