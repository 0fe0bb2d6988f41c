"""Opens the channel to a service."""

import os
from pathlib import Path

import grpc

from graphexp.errors import InputError

FilePath = str | os.PathLike[str]

_CHANNEL_OPTIONS = (
    # An explanation with 256 classes and the largest trees takes 8 MiB, past the default limit.
    ("grpc.max_receive_message_length", 64 << 20),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # The client repeats calls itself, under a `RetryPolicy` that covers streams too.
    ("grpc.enable_retries", 0),
    # Calls are spread over all the addresses that the host's name resolves to.
    ("grpc.lb_policy_name", "round_robin"),
)


def open_channel(
    address: str, *, tls: bool, ca: FilePath | None, cert: FilePath | None, key: FilePath | None
) -> grpc.Channel:
    """Make a channel, which connects on first use. The arguments are those of `Client`."""
    _, _, port = address.rpartition(":")
    if not port.isdigit():
        raise InputError(f"The server address {address!r} has no port; give HOST:PORT.")
    if bool(cert) != bool(key):
        raise InputError("A client certificate and its private key go together; give both.")
    if not (tls or ca or cert):
        return grpc.insecure_channel(address, _CHANNEL_OPTIONS)
    credentials = grpc.ssl_channel_credentials(
        root_certificates=_read_if_given(ca),
        private_key=_read_if_given(key),
        certificate_chain=_read_if_given(cert),
    )
    return grpc.secure_channel(address, credentials, _CHANNEL_OPTIONS)


def _read_if_given(path: FilePath | None) -> bytes | None:
    try:
        return Path(path).read_bytes() if path else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
