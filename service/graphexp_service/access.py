"""Who may connect: the settings for TLS and for rights, checked before anything listens."""

import logging
import ssl
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from graphexp.common.hosts import is_loopback
from graphexp.errors import AuthenticationError, InputError, PermissionDeniedError, quoted
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.daemon.watched_files import WatchedFiles
from graphexp_service.core.auth.certificates import Certificates
from graphexp_service.core.auth.grants import Grant
from graphexp_service.core.auth.tokens import Tokens, is_bearer

_NOBODY = Grant("", frozenset(), "")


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
    certificates: Certificates | None = None

    @property
    def checks_callers(self) -> bool:
        """If not, whoever can connect may do everything."""
        return bool(self.tokens or self.certificates)

    def goes_by_certificate(self, authorization: str) -> bool:
        """A token decides alone, so a wrong one never falls back on the certificate's rights."""
        return bool(self.certificates) and not (self.tokens and is_bearer(authorization))

    def grant_for(self, authorization: str, certificate_names: Sequence[str]) -> Grant:
        """The caller's name and rights as they are now. Raises for an unknown caller."""
        if not (self.certificates and self.goes_by_certificate(authorization)):
            return self.tokens.grant_for(authorization) if self.tokens else _NOBODY
        if grant := self.certificates.grant_for(certificate_names):
            return grant
        names = ", ".join(map(quoted, certificate_names)) or "no name"
        problem = f"The client certificate, for {names}, has no rights."
        remedy = "have one of its names added to the service's --certificate-rights."
        if self.tokens:
            raise AuthenticationError(
                f"{problem} Send the metadata 'authorization: Bearer <token>', or {remedy}"
            )
        raise PermissionDeniedError(f"{problem} Use another, or {remedy}")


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


def check_access(host: str, access: Access, *, allow_unauthenticated: bool) -> None:
    """Refuse flags that do not go together, or that let strangers in beyond loopback."""
    asks_for_certificates = access.tls is not None and access.tls.current.client_authority
    if asks_for_certificates and not access.checks_callers:
        raise InputError(
            "--tls-client-ca gives a certificate no rights. Add --certificate-rights FILE, with a "
            "line for each caller such as 'detector: explain,audit,ingest detector.example.com', "
            "whose last word is a name in its certificate. Or add --tokens."
        )
    if access.certificates and not asks_for_certificates:
        raise InputError(
            "--certificate-rights needs the authority that vouches for those names. "
            "Give --tls-client-ca, with --tls-cert and --tls-key."
        )
    if is_loopback(host):
        return
    if not (access.checks_callers or allow_unauthenticated):
        raise InputError(
            f"Anyone who can reach {host} could read every review. Give --tokens, or "
            "--tls-client-ca with --certificate-rights, or say --allow-unauthenticated."
        )
    if access.tokens and not access.tls:
        log(logging.WARNING, "tokens travel unencrypted", reason="Give --tls-cert and --tls-key.")
