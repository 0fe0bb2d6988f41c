"""The gRPC server's life: listen, serve, and drain on a signal."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

import grpc
from grpc_health.v1 import health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from graphexp.errors import InputError
from graphexp.runtime.daemon.logs import log
from graphexp_service import auditing, explaining, health
from graphexp_service.backend import Backend
from graphexp_service.calls import Call, handlers
from graphexp_service.limits import MAX_WATCHERS
from graphexp_service.metrics import SERVICE

_DRAIN_SECONDS = 20
_BEHAVIOURS: dict[str, Callable[[Backend, Any, Call], Awaitable[Any]]] = {
    "Explain": explaining.explain,
    "ExplainStream": explaining.explain_stream,
    "SubmitAudit": auditing.submit_audit,
    "GetAudit": auditing.get_audit,
    "ListAudits": auditing.list_audits,
    "StreamAuditResults": auditing.stream_audit_results,
    "CancelAudit": auditing.cancel_audit,
    "GetSnapshot": auditing.get_snapshot,
}


async def serve(
    backend: Backend,
    host: str,
    port: int,
    credentials: grpc.ServerCredentials | None,
    interceptors: Sequence[grpc.aio.ServerInterceptor],
    metrics_port: int | None,
) -> None:
    limits = backend.limits
    server = grpc.aio.server(
        handlers=[handlers({name: partial(run, backend) for name, run in _BEHAVIOURS.items()})],
        interceptors=interceptors,
        # Above our own limits, whose refusals say more.
        maximum_concurrent_rpcs=limits.max_explains + limits.max_streams + 4 * MAX_WATCHERS,
        options=[
            ("grpc.so_reuseport", 0),  # Or a second service would share the port in silence.
            ("grpc.max_receive_message_length", limits.max_message_mib << 20),
            ("grpc.keepalive_time_ms", 60_000),  # Frees the streams of callers that vanished.
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
        ],
    )
    health_pb2_grpc.add_HealthServicer_to_server(health.Health(backend), server)
    reflection.enable_server_reflection(
        [SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )

    address = _listen(
        server, f"[{host}]" if ":" in host and "[" not in host else host, port, credentials
    )
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, backend.draining.set)
    await server.start()
    # If a task here fails, the group ends the process: a service without it would only hang calls.
    async with asyncio.TaskGroup() as group:
        tasks = [
            group.create_task(job)
            for job in (backend.dispatcher.run(), backend.watch(), backend.follow())
        ]
        log(
            logging.INFO,
            "listening",
            address=address,
            snapshot_id=backend.snapshot.id,
            metrics_port=metrics_port,
        )
        print(f"listening {address}", flush=True)
        await backend.draining.wait()
        await server.stop(_DRAIN_SECONDS)
        for task in tasks:
            task.cancel()
    log(logging.INFO, "drained")


def _listen(
    server: grpc.aio.Server, host: str, port: int, credentials: grpc.ServerCredentials | None
) -> str:
    address = f"{host}:{port}"
    try:
        bound = (
            server.add_secure_port(address, credentials)
            if credentials
            else server.add_insecure_port(address)
        )
    except RuntimeError:
        raise InputError(
            f"Cannot listen on {address}; it may be in use. Choose another --port or --host."
        ) from None
    return f"{host}:{bound}"
