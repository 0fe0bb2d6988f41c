"""Opens the channel to a service."""

import os
from pathlib import Path

import grpc

from graphexp.errors import InputError

File = str | os.PathLike[str]

_OPTIONS = (
    ("grpc.max_receive_message_length", 64 << 20),  # 256 classes at the largest size need 8 MiB.
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.enable_retries", 0),  # `Retry` does that, for streams too.
    ("grpc.lb_policy_name", "round_robin"),  # Over all the addresses that a name has.
)


def open_channel(
    address: str, *, tls: bool, ca: File | None, cert: File | None, key: File | None
) -> grpc.Channel:
    if not address.rpartition(":")[2].isdigit():
        raise InputError(f"The server address {address!r} has no port; give HOST:PORT.")
    if bool(cert) != bool(key):
        raise InputError("A client certificate needs its key; give both.")
    if not (tls or ca or cert):
        return grpc.insecure_channel(address, _OPTIONS)
    credentials = grpc.ssl_channel_credentials(_read(ca), _read(key), _read(cert))
    return grpc.secure_channel(address, credentials, _OPTIONS)


def _read(path: File | None) -> bytes | None:
    try:
        return Path(path).read_bytes() if path else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
