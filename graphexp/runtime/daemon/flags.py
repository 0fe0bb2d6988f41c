"""The flags that the service and the worker have in common."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

DEFAULT_PORT = 50051
DEFAULT_HTTP_PORT = 8051


def flag(name: str, help_text: str, **settings: Any) -> Any:
    """An option that the variable GRAPHEXP_<NAME> also sets."""
    variable = "GRAPHEXP_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", envvar=variable, help=help_text, **settings)


SnapshotFlag = Annotated[
    str, flag("snapshot", "A snapshot, or a snapshot store to follow: a folder or an s3:// URL.")
]
ReportsFlag = Annotated[
    str | None,
    flag(
        "reports",
        "Where audits' reports are kept: a folder or an s3:// URL that the service and the workers "
        "share. Default: reports in a store, or NAME.reports beside a snapshot NAME.",
    ),
]
RedisFlag = Annotated[str, flag("redis", "The URL of Redis 7+ or Valkey.", metavar="URL")]
PasswordFlag = Annotated[Path | None, flag("redis-password-file", "A file with Redis's password.")]
PortFlag = Annotated[int, flag("port", "The gRPC port; 0 picks a free one.", min=0, max=65535)]
NamespaceFlag = Annotated[str, flag("namespace", "Keeps deployments apart in one Redis.")]
MetricsHostFlag = Annotated[str, flag("metrics-host", "The address for metrics and probes.")]
MetricsPortFlag = Annotated[
    int | None,
    flag("metrics-port", "The port for metrics and probes; none by default.", min=0, max=65535),
]
LiveFlag = Annotated[
    bool, flag("live", "Take new reviews, decisions and other events. --snapshot must be a store.")
]
ReviewUrlFlag = Annotated[
    str | None,
    flag(
        "review-url",
        "Where the console sends an analyst to read a review: a URL with {review_id} in it.",
        metavar="URL",
    ),
]
LinkKeyFlag = Annotated[
    Path | None,
    flag("link-key-file", "A file with the key that the snapshot's links were hashed with."),
]
AppealTemplateFlag = Annotated[
    Path | None,
    flag("appeal-template", "A file with your texts for statements to authors.", metavar="FILE"),
]
WaitFlag = Annotated[bool, flag("wait", "At start, wait for Redis and a snapshot; do not exit.")]
LogLevelFlag = Annotated[
    Literal["debug", "info", "warning", "error"], flag("log-level", "The lowest level to log.")
]
