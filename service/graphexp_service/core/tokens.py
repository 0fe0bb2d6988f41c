"""Who may call: TLS, client certificates, and bearer tokens with separate rights."""

import hashlib
import ipaddress
import ssl
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import grpc

from graphexp.errors import AuthenticationError, GraphExpError, InputError, PermissionDeniedError
from graphexp.runtime.daemon.flags import read_secret
from graphexp_service.metrics import METHODS, count_request

RIGHTS = frozenset({"explain", "audit"})
_SHORTEST_TOKEN = 16
_OPEN = "/grpc.health.v1.Health/"
_NEEDED = {"Explain": "explain", "ExplainStream": "explain"} | {
    method: "audit" for method in METHODS if "Audit" in method
}


class Tokens(grpc.aio.ServerInterceptor):
    """Refuses every call but a health check, unless it bears a token with the right for it."""

    def __init__(self, path: Path) -> None:
        # Digests, so that the time a lookup takes says nothing about a token.
        self._rights: dict[bytes, set[str]] = {}
        for number, line in enumerate((read_secret(path) or "").splitlines(), start=1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            *words, token = line.split()
            rights = set(",".join(words).split(",")) - {""}
            if (
                not rights
                or not rights <= RIGHTS
                or len(token) < _SHORTEST_TOKEN
                or not token.isascii()
            ):
                raise InputError(
                    f"{path}, line {number}: give the rights (explain, audit or explain,audit), "
                    f"a space, and a token of at least {_SHORTEST_TOKEN} ASCII characters."
                )
            self._rights.setdefault(_digest(token), set()).update(rights)
        if not self._rights:
            raise InputError(f"{path} holds no token. Add one, or leave out --tokens.")

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], details: Any
    ) -> Any:
        if details.method.startswith(_OPEN):
            return await continuation(details)
        method = details.method.rpartition("/")[2]
        scheme, _, token = dict(details.invocation_metadata).get("authorization", "").partition(" ")
        rights = self._rights.get(_digest(token)) if scheme.lower() == "bearer" else None
        if rights is None:
            advice = "Send the metadata 'authorization: Bearer <token>'."
            return _refusal(method, AuthenticationError(f"The token is missing or wrong. {advice}"))
        if (needed := _NEEDED.get(method)) and needed not in rights:
            error = PermissionDeniedError(f"{method} needs a token with the {needed} right.")
            return _refusal(method, error)
        return await continuation(details)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _refusal(method: str, error: GraphExpError) -> Any:
    async def refuse(_requests: Any, context: Any) -> None:
        count_request(method, error.status)
        await context.abort(grpc.StatusCode[error.status], str(error))

    # The streaming form fits a call of any shape, and reads nothing that the caller sent.
    return grpc.stream_stream_rpc_method_handler(refuse)


def tls_credentials(
    cert: Path | None, key: Path | None, client_ca: Path | None
) -> grpc.ServerCredentials | None:
    if not (cert or key or client_ca):
        return None
    if not (cert and key):
        raise InputError("TLS needs both --tls-cert and --tls-key; give both.")
    try:  # gRPC would only say that it cannot bind.
        check = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        check.load_cert_chain(cert, key, password="")
        if client_ca:
            check.load_verify_locations(client_ca)
    except OSError as error:
        raise InputError(
            f"The TLS files are unusable ({error.strerror}). Give PEM files: a certificate, its "
            "unencrypted key, and for --tls-client-ca the clients' authority."
        ) from None
    roots = client_ca.read_bytes() if client_ca else None
    return grpc.ssl_server_credentials([(key.read_bytes(), cert.read_bytes())], roots, bool(roots))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
