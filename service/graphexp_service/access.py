"""Who may connect: the settings for TLS and tokens, checked before anything listens."""

import logging
import ssl
from pathlib import Path
from typing import NamedTuple

from graphexp.common.hosts import is_loopback
from graphexp.errors import InputError
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.daemon.watched_files import WatchedFiles
from graphexp_service.core.tokens import Tokens


class Tls(NamedTuple):
    """The contents of the PEM files."""

    certificate_chain: bytes
    private_key: bytes
    client_authority: bytes | None
    """Where there is one, every client must show a certificate from it."""
    context: ssl.SSLContext
    """The same three, as the HTTP server takes them."""


class Access(NamedTuple):
    tls: WatchedFiles[Tls] | None
    tokens: Tokens | None
    """Without tokens, whoever can connect has every right."""


def watch_tls(
    cert: Path | None, key: Path | None, client_ca: Path | None
) -> WatchedFiles[Tls] | None:
    """The files of the three --tls flags, as they are at any time. None if no flag is given."""
    if not (cert or key or client_ca):
        return None
    if not (cert and key):
        raise InputError("TLS needs both --tls-cert and --tls-key; give both.")
    paths = [cert, key, client_ca] if client_ca else [cert, key]
    return WatchedFiles("tls", paths, lambda: _read_tls(cert, key, client_ca))


def _read_tls(cert: Path, key: Path, client_ca: Path | None) -> Tls:
    try:  # A server would only say that it cannot listen.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(cert, key, password="")
        if client_ca:
            context.load_verify_locations(client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
        authority = client_ca.read_bytes() if client_ca else None
        return Tls(cert.read_bytes(), key.read_bytes(), authority, context)
    except OSError as error:
        raise InputError(
            f"The TLS files are unusable ({error.strerror}). Give PEM files: a certificate, its "
            "unencrypted key, and for --tls-client-ca the clients' authority."
        ) from None


def check_exposure(host: str, access: Access, *, allow_unauthenticated: bool) -> None:
    """Refuse to listen beyond loopback with nothing to keep strangers out."""
    if is_loopback(host):
        return
    checks_certificates = access.tls is not None and access.tls.current.client_authority
    if not (access.tokens or checks_certificates or allow_unauthenticated):
        raise InputError(
            f"Anyone who can reach {host} could read every review. Give --tokens or "
            "--tls-client-ca, or say --allow-unauthenticated."
        )
    if access.tokens and not access.tls:
        log(logging.WARNING, "tokens travel unencrypted", reason="Give --tls-cert and --tls-key.")
