"""The HTTP server. It shares the service's event loop, its address and its TLS files."""

import asyncio
import socket
import ssl
from contextlib import nullcontext
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from graphexp.errors import InputError
from graphexp.runtime.daemon.watched_files import WatchedFiles
from graphexp_service.access import Access, Tls
from graphexp_service.core.auth.certificates import certificate_names
from graphexp_service.core.limits import DRAIN_SECONDS, Limits
from graphexp_service.http_adapter.callers import CERTIFICATE_NAMES

_IDLE_SECONDS = 75  # Above the minute after which most proxies drop their own idle connections.
_ALTERNATIVE_NAMES = ("DNS", "URI", "email", "IP Address")


class HttpServer:
    def __init__(
        self, app: ASGIApp, listener: socket.socket, access: Access, limits: Limits
    ) -> None:
        self._socket = listener
        self.url = _url_of(self._socket, is_secure=access.tls is not None)
        tls = access.tls
        config = uvicorn.Config(
            app,
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            access_log=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=4 * limits.max_calls,  # As for gRPC, our own limits come first.
            timeout_keep_alive=_IDLE_SECONDS,
            timeout_graceful_shutdown=DRAIN_SECONDS,
            ssl_context_factory=(lambda *_: _CurrentContext.of(tls)) if tls else None,
        )
        self._server = _Server(config)
        self._stopped = asyncio.Event()

    async def run(self) -> None:
        """Serve until `drain` is called."""
        try:
            await self._server.serve([self._socket])
        finally:
            self._stopped.set()

    async def drain(self) -> None:
        """Take no new call, and give those in flight some time to end."""
        self._server.should_exit = True
        await self._stopped.wait()


class _Server(uvicorn.Server):
    def capture_signals(self) -> Any:
        """The service handles signals itself, for both of its servers."""
        return nullcontext()


class _Connection(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        """uvicorn itself does not tell a request which certificate its client showed."""
        super().connection_made(transport)
        if certificate := transport.get_extra_info("peercert"):
            self.app_state = {CERTIFICATE_NAMES: _names_in(certificate)}


class _CurrentContext(ssl.SSLContext):
    """Gives each new connection the TLS files as they are by then."""

    _files: WatchedFiles[Tls]

    @classmethod
    def of(cls, files: WatchedFiles[Tls]) -> ssl.SSLContext:
        context = cls(ssl.PROTOCOL_TLS_SERVER)
        context._files = files
        return context

    def wrap_bio(self, *arguments: Any, **settings: Any) -> ssl.SSLObject:
        return self._files.current.context.wrap_bio(*arguments, **settings)


def _names_in(certificate: dict[str, Any]) -> list[str]:
    alternatives = certificate.get("subjectAltName", ())
    subject = [pair for part in certificate.get("subject", ()) for pair in part]
    return certificate_names(
        [name for kind, name in alternatives if kind in _ALTERNATIVE_NAMES],
        [name for kind, name in subject if kind == "commonName"],
    )


def listen(host: str, port: int, *, or_any_free: bool = False) -> socket.socket:
    """Port 0 picks a free one."""
    host = host.strip("[]")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        # Like gRPC, "::" takes IPv4 connections too.
        return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except (OSError, ValueError):
        if or_any_free:
            return listen(host, 0)
        raise InputError(
            f"Cannot serve HTTP on port {port} of {host}; it may be in use. "
            "Choose another --http-port or --host."
        ) from None


def _url_of(listener: socket.socket, *, is_secure: bool) -> str:
    address, port, *_ = listener.getsockname()
    if address in ("0.0.0.0", "::"):  # These stand for every address, and a browser needs one.
        address = "localhost"
    elif ":" in address:
        address = f"[{address}]"
    return f"{'https' if is_secure else 'http'}://{address}:{port}/"
