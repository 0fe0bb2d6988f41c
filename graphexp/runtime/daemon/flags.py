"""The flags and the start-up that the service and the worker have in common."""

import codecs
import logging
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer

from graphexp.errors import InputError, SnapshotError, UnavailableError
from graphexp.runtime.daemon.logs import log

T = TypeVar("T")
DEFAULT_PORT = 50051


def flag(name: str, text: str, **settings: Any) -> Any:
    """An option that the variable GRAPHEXP_<NAME> also sets."""
    variable = "GRAPHEXP_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", envvar=variable, help=text, **settings)


SnapshotFlag = Annotated[Path, flag("snapshot", "A snapshot, or a snapshot store to follow.")]
RedisFlag = Annotated[str, flag("redis", "The URL of Redis 7+ or Valkey.", metavar="URL")]
PasswordFlag = Annotated[Path | None, flag("redis-password-file", "A file with Redis's password.")]
PortFlag = Annotated[int, flag("port", "The gRPC port; 0 picks a free one.", min=0, max=65535)]
NamespaceFlag = Annotated[str, flag("namespace", "Keeps deployments apart in one Redis.")]
MetricsHostFlag = Annotated[str, flag("metrics-host", "The address for metrics and probes.")]
MetricsPortFlag = Annotated[
    int | None,
    flag("metrics-port", "The port for metrics and probes; none by default.", min=0, max=65535),
]
WaitFlag = Annotated[bool, flag("wait", "At start, wait for Redis and a snapshot; do not exit.")]
LogLevelFlag = Annotated[
    Literal["debug", "info", "warning", "error"], flag("log-level", "The least level to log.")
]


def exit_on_sigterm() -> None:
    """Until there is work to drain. A container's first process would otherwise ignore it."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))


def read_secret(path: Path | None) -> str | None:
    if path is None:
        return None
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # As PowerShell writes.
        secret = data.decode("utf-16" if wide else "utf-8-sig").strip()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    if not secret:
        raise InputError(f"{path} is empty. Put the secret in it, or leave out its flag.")
    return secret


def patiently(wait: bool, attempt: Callable[[], T]) -> T:
    """With `wait`, try again for as long as Redis or the snapshot is missing."""
    told = ""
    while True:
        try:
            return attempt()
        except (UnavailableError, SnapshotError) as error:
            if not wait:
                raise
            if told != (told := str(error)):
                log(logging.WARNING, "waiting", reason=told)
            time.sleep(1)
