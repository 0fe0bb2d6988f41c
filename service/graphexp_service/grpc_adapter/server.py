"""The gRPC server: the audit service, with health and reflection beside it."""

import grpc
from grpc_health.v1 import health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from graphexp.errors import InputError
from graphexp_service.access import Access, Tls
from graphexp_service.core.backend import Backend
from graphexp_service.core.limits import MAX_INGESTS, MAX_WATCHERS
from graphexp_service.core.operations import SERVICE
from graphexp_service.grpc_adapter import health
from graphexp_service.grpc_adapter.handlers import audit_service_handlers
from graphexp_service.grpc_adapter.token_check import TokenCheck

_DRAIN_SECONDS = 20


class GrpcServer:
    """Binds its port at once. `address` shows the port that was picked if `port` is 0."""

    def __init__(self, backend: Backend, host: str, port: int, access: Access) -> None:
        self._server = _new_server(backend, access)
        self.address = _listen(self._server, host, port, access.tls)

    async def start(self) -> None:
        await self._server.start()

    async def drain(self) -> None:
        """Take no new call, and give those in flight some time to end."""
        await self._server.stop(_DRAIN_SECONDS)


def _new_server(backend: Backend, access: Access) -> grpc.aio.Server:
    limits = backend.limits
    most_admitted = limits.max_explains + limits.max_streams + MAX_INGESTS + 3 * MAX_WATCHERS
    server = grpc.aio.server(
        handlers=[audit_service_handlers(backend)],
        interceptors=[TokenCheck(access.tokens)] if access.tokens else [],
        # This is above our own limits, whose refusals say more.
        maximum_concurrent_rpcs=most_admitted + 2 * MAX_WATCHERS,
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
    return server


def _listen(server: grpc.aio.Server, host: str, port: int, tls: Tls | None) -> str:
    if ":" in host and "[" not in host:  # An IPv6 address needs brackets before a port.
        host = f"[{host}]"
    address = f"{host}:{port}"
    try:
        if tls:
            bound_port = server.add_secure_port(address, _credentials(tls))
        else:
            bound_port = server.add_insecure_port(address)
    except RuntimeError:
        raise InputError(
            f"Cannot listen on {address}; it may be in use. Choose another --port or --host."
        ) from None
    return f"{host}:{bound_port}"


def _credentials(tls: Tls) -> grpc.ServerCredentials:
    return grpc.ssl_server_credentials(
        [(tls.private_key, tls.certificate_chain)],
        root_certificates=tls.client_authority,
        require_client_auth=tls.client_authority is not None,
    )
