"""The service's life: listen, serve, and drain on a signal."""

import asyncio
import logging
import signal

from graphexp.runtime.daemon.logs import log
from graphexp_service.access import Access
from graphexp_service.core.backend import Backend
from graphexp_service.grpc_adapter.server import GrpcServer


async def serve_until_signal(
    backend: Backend, *, host: str, port: int, access: Access, metrics_port: int | None
) -> None:
    """`metrics_port` is already being served, and is only logged here."""
    server = GrpcServer(backend, host, port, access)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, backend.draining.set)
    await server.start()
    # If the backend fails, the group ends the process: without it, calls would only hang.
    async with asyncio.TaskGroup() as tasks:
        backend_task = tasks.create_task(backend.run())
        log(
            logging.INFO,
            "listening",
            address=server.address,
            snapshot_id=backend.snapshot.id,
            metrics_port=metrics_port,
        )
        print(f"listening {server.address}", flush=True)  # `graphexp up` waits for this line.
        await backend.draining.wait()
        await server.drain()
        backend_task.cancel()
    log(logging.INFO, "drained")
