"""The gRPC server: the audit service, with health and reflection beside it."""

import logging

import grpc
from grpc_health.v1 import health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from graphexp.errors import InputError
from graphexp.runtime.daemon.watched_files import WatchedFiles
from graphexp_service.access import Access, Tls
from graphexp_service.core.backend import Backend
from graphexp_service.core.limits import DRAIN_SECONDS
from graphexp_service.core.operations import SERVICE
from graphexp_service.grpc_adapter import health
from graphexp_service.grpc_adapter.handlers import audit_service_handlers
from graphexp_service.grpc_adapter.rights_check import RightsCheck

# gRPC cancels calls that it holds beyond this, before our own limits can refuse and count them.
_MOST_PENDING_CALLS = 100_000
_GRPC_LOGGER = "grpc._cython.cygrpc"


class GrpcServer:
    """Binds its port at once. `address` shows the port that was picked if `port` is 0."""

    def __init__(self, backend: Backend, host: str, port: int, access: Access) -> None:
        logging.getLogger(_GRPC_LOGGER).addFilter(_is_worth_logging)
        self._server = _new_server(backend, access)
        self.address = _listen(self._server, host, port, access.tls)

    async def start(self) -> None:
        await self._server.start()

    async def drain(self) -> None:
        """Take no new call, and give those in flight some time to end."""
        await self._server.stop(DRAIN_SECONDS)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """gRPC logs an error if a caller leaves just as its answer goes out. That is no fault here."""
    error = record.exc_info[1] if record.exc_info else None
    return type(error).__name__ != "ExecuteBatchError"  # gRPC does not export the class.


def _new_server(backend: Backend, access: Access) -> grpc.aio.Server:
    limits = backend.limits
    server = grpc.aio.server(
        handlers=[audit_service_handlers(backend, access)],
        interceptors=[RightsCheck(access)] if access.checks_callers else [],
        # Only calls that hold back their request can get this far past our own limits.
        maximum_concurrent_rpcs=4 * limits.max_calls,
        options=[
            ("grpc.so_reuseport", 0),  # Or a second service would share the port in silence.
            ("grpc.max_receive_message_length", limits.max_message_mib << 20),
            ("grpc.keepalive_time_ms", 60_000),  # Frees the streams of callers that vanished.
            ("grpc.keepalive_permit_without_calls", 1),
            # Clients ping often, to notice soon when a replica hangs.
            ("grpc.http2.min_ping_interval_without_data_ms", 1000),
            ("grpc.server.max_pending_requests", _MOST_PENDING_CALLS),
            ("grpc.server.max_pending_requests_hard_limit", _MOST_PENDING_CALLS),
            # A client looks for new replicas only when a connection ends. Open calls go on.
            ("grpc.max_connection_age_ms", min(int(1000 * limits.max_connection_age), 2**31 - 1)),
        ],
    )
    health_pb2_grpc.add_HealthServicer_to_server(health.Health(backend), server)
    reflection.enable_server_reflection(
        [SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    return server


def _listen(server: grpc.aio.Server, host: str, port: int, tls: WatchedFiles[Tls] | None) -> str:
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


def _credentials(tls: WatchedFiles[Tls]) -> grpc.ServerCredentials:
    in_use = tls.current

    def changed_configuration() -> grpc.ServerCertificateConfiguration | None:
        """gRPC calls this for each new connection."""
        nonlocal in_use
        if tls.current is in_use:
            return None
        in_use = tls.current
        return _configuration(in_use)

    return grpc.dynamic_ssl_server_credentials(
        _configuration(in_use),
        changed_configuration,  # type: ignore[arg-type]  # None is documented as "no change".
        require_client_authentication=in_use.client_authority is not None,
    )


def _configuration(tls: Tls) -> grpc.ServerCertificateConfiguration:
    return grpc.ssl_server_certificate_configuration(
        [(tls.private_key, tls.certificate_chain)], root_certificates=tls.client_authority
    )
