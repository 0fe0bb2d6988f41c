"""Opens the channel to a service."""

import os
import re
from pathlib import Path

import grpc

from graphexp.common.hosts import is_loopback
from graphexp.errors import InputError

FilePath = str | os.PathLike[str]

_CHANNEL_OPTIONS = (
    # An explanation with 256 classes and the largest trees takes 8 MiB, past the default limit.
    ("grpc.max_receive_message_length", 64 << 20),
    # A replica that hangs is left after one interval and one timeout, and its calls are repeated.
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 3000),
    ("grpc.http2.ping_timeout_ms", 3000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    # The name is looked up whenever a connection ends, but by default only once in 30 seconds.
    ("grpc.dns_min_time_between_resolutions_ms", 250),
    ("grpc.min_reconnect_backoff_ms", 2000),  # Despite its name, the time allowed for connecting.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # The client repeats calls itself, under a `RetryPolicy` that covers streams too. gRPC's own
    # retries would add about 8% to the time of every explain.
    ("grpc.enable_retries", 0),
    # Calls are spread over all the addresses that the host's name resolves to.
    ("grpc.lb_policy_name", "round_robin"),
)


def open_channel(
    address: str, *, tls: bool, ca: FilePath | None, cert: FilePath | None, key: FilePath | None
) -> grpc.Channel:
    """Make a channel, which connects on first use. The arguments are those of `Client`."""
    host, _, port = address.rpartition(":")
    if not port.isdigit():
        raise InputError(f"The server address {address!r} has no port; give HOST:PORT.")
    if bool(cert) != bool(key):
        raise InputError("A client certificate and its private key go together; give both.")
    # gRPC would send even loopback to the proxy that https_proxy or http_proxy names.
    options = [*_CHANNEL_OPTIONS, ("grpc.enable_http_proxy", int(not _is_local(host)))]
    if not (tls or ca or cert):
        return grpc.insecure_channel(address, options)
    credentials = grpc.ssl_channel_credentials(
        root_certificates=_read_if_given(ca),
        private_key=_read_if_given(key),
        certificate_chain=_read_if_given(cert),
    )
    return grpc.secure_channel(address, credentials, options)


def _is_local(target: str) -> bool:
    """`target` is a host, which may follow one of gRPC's schemes, as in dns:///localhost."""
    host = re.sub(r"^(dns|ipv4|ipv6):(//[^/]*/)?", "", target)
    return is_loopback(host) or host in ("0.0.0.0", "[::]")


def _read_if_given(path: FilePath | None) -> bytes | None:
    try:
        return Path(path).read_bytes() if path else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
