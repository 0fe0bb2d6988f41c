"""The HTTP port for Prometheus and for probes: /metrics, /livez and /readyz."""

import socket
import threading
from collections.abc import Callable, Iterable
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server

from prometheus_client import disable_created_metrics, make_wsgi_app

from graphexp.errors import InputError

LATENCY_BUCKETS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0)


class _QuietHandler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, *_: Any) -> None:
        pass


def serve_monitoring(host: str, port: int | None, is_ready: Callable[[], bool]) -> int | None:
    """Serve from a thread, and return the port. Port 0 picks a free one; None serves nothing."""
    if port is None:
        return None
    disable_created_metrics()  # type: ignore[no-untyped-call]
    metrics = make_wsgi_app()

    def app(environ: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        if environ["PATH_INFO"] not in ("/livez", "/readyz"):
            return metrics(environ, respond)
        healthy = environ["PATH_INFO"] == "/livez" or is_ready()
        status = "200 OK" if healthy else "503 Service Unavailable"
        respond(status, [("Content-Type", "text/plain")])
        return [b"ok\n" if healthy else b"not ready\n"]

    class Server(ThreadingMixIn, WSGIServer):
        daemon_threads = True
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = make_server(host, port, app, Server, _QuietHandler)
    except OSError as error:
        raise InputError(
            f"Cannot serve metrics on {host}:{port}: {error.strerror}. Change --metrics-port."
        ) from None
    threading.Thread(target=server.serve_forever, name="monitoring", daemon=True).start()
    return server.server_port
