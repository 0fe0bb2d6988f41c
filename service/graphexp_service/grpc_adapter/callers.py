"""What a gRPC call shows of its caller."""

from typing import Any

from graphexp_service.core.auth.certificates import certificate_names

_ALTERNATIVE_NAMES = ("peer_dns", "peer_uri", "peer_email", "peer_ip")


def names_of_peer(context: Any) -> list[str]:
    """The names in the client's certificate, which TLS has verified."""
    properties = context.auth_context()

    def texts(*keys: str) -> list[str]:
        return [value.decode(errors="replace") for key in keys for value in properties.get(key, ())]

    return certificate_names(texts(*_ALTERNATIVE_NAMES), texts("x509_common_name"))
