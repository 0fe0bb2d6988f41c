"""The service's life: listen, serve, and drain on a signal."""

import asyncio
import logging
import signal
from collections.abc import Sequence
from typing import TYPE_CHECKING

from graphexp.runtime.daemon.logs import log
from graphexp_service.access import Access
from graphexp_service.campaign_gauges import CampaignGauges
from graphexp_service.core.backend import Backend
from graphexp_service.core.erasing import keep_following
from graphexp_service.core.samples.sample_mending import keep_mending
from graphexp_service.drift_gauges import DriftGauges
from graphexp_service.grpc_adapter.server import GrpcServer

if TYPE_CHECKING:
    from graphexp_service.http_adapter.server import HttpServer


async def serve_until_signal(
    backend: Backend,
    *,
    host: str,
    port: int,
    access: Access,
    metrics_port: int | None,
    http: "HttpServer | None",
    gauges: Sequence[CampaignGauges | DriftGauges],
) -> None:
    """`metrics_port` is already being served, and is only logged here."""
    server = GrpcServer(backend, host, port, access)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, backend.draining.set)
    await server.start()
    # If the backend fails, the group ends the process: without it, calls would only hang.
    async with asyncio.TaskGroup() as tasks:
        backend_task = tasks.create_task(backend.run())
        chores = [tasks.create_task(keep_mending(backend))]
        chores.append(tasks.create_task(keep_following(backend)))
        if metrics_port is not None:
            chores += [tasks.create_task(each.keep_current()) for each in gauges]
        if http:
            tasks.create_task(http.run())
        log(
            logging.INFO,
            "listening",
            address=server.address,
            console=http.url if http else None,
            snapshot_id=backend.snapshot.id,
            metrics_port=metrics_port,
        )
        print(f"listening {server.address}", flush=True)  # `graphexp up` waits for these lines.
        if http:
            print(f"console {http.url}", flush=True)
        await backend.draining.wait()
        await asyncio.gather(server.drain(), *([http.drain()] if http else []))
        for chore in chores:
            chore.cancel()
        backend_task.cancel()
    log(logging.INFO, "drained")
