"""`graphexp up`: run the whole stack on this machine."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from graphexp.cli.output import compile_kernels, compile_notice, remark, show
from graphexp.cli.stopping import interruptible
from graphexp.common.appeal_template import read_template
from graphexp.runtime.daemon import flags
from graphexp.runtime.daemon.flags import flag
from graphexp.runtime.daemon.review_links import ReviewLinks

_MAX_DEFAULT_WORKERS = 4


def up(
    snapshot: flags.SnapshotFlag,
    live: flags.LiveFlag = False,
    port: flags.PortFlag = flags.DEFAULT_PORT,
    http_port: Annotated[
        int | None,
        flag(
            "http-port",
            f"The port for the console and HTTP. Default: {flags.DEFAULT_HTTP_PORT}, or a free one "
            "if that is taken.",
            min=0,
            max=65535,
        ),
    ] = None,
    review_url: flags.ReviewUrlFlag = None,
    appeal_template: flags.AppealTemplateFlag = None,
    link_key_file: flags.LinkKeyFlag = None,
    workers: Annotated[
        int | None,
        flag("workers", "The number of worker processes. Default: one per core, up to 4.", min=1),
    ] = None,
    data_dir: Annotated[
        Path | None,
        flag(
            "data-dir",
            "Keep the queue in this folder, so that audits and events survive a restart. "
            "Default with --live: the folder queue in the store.",
        ),
    ] = None,
    redis: Annotated[
        str | None,
        flag(
            "redis",
            "Use this Redis 7+ or Valkey server in place of the embedded one.",
            metavar="URL",
        ),
    ] = None,
    metrics_port: Annotated[
        int | None,
        flag(
            "metrics-port",
            "The port for the service's metrics. The workers use the ports after it.",
            min=0,
        ),
    ] = None,
    log_level: flags.LogLevelFlag = "warning",
) -> None:
    """Run the queue, the service with its console, and the workers, until Ctrl-C.

    To set any other flag of graphexp-service or graphexp-worker, set its GRAPHEXP_* variable.
    """
    from graphexp.runtime.launcher.stack import Stack

    service_flags = ["--or-free-http-port"] if http_port is None else []
    if review_url:
        service_flags += ["--review-url", ReviewLinks(review_url).template]
    if appeal_template:
        read_template(appeal_template)  # This refuses a wrong one before anything starts.
        service_flags += ["--appeal-template", str(appeal_template)]
    stack = Stack(
        snapshot=snapshot,
        live=live,
        link_key_file=link_key_file,
        port=port,
        http_port=flags.DEFAULT_HTTP_PORT if http_port is None else http_port,
        service_flags=service_flags,
        worker_count=workers or min(os.cpu_count() or 1, _MAX_DEFAULT_WORKERS),
        data_dir=data_dir,
        redis=redis,
        metrics_port=metrics_port,
        log_level=log_level,
        report=remark,
    )
    stack.check()
    compile_for_workers(snapshot, live=live)
    with suppress(KeyboardInterrupt), interruptible(), stack:
        show(
            f"Ready on {stack.address} with {stack.worker_count} workers. Ctrl-C stops it.\n"
            f"The console is at {stack.console_url}"
        )
        stack.supervise()
    remark("Stopped.")


def compile_for_workers(folder: Path | str, *, live: bool) -> None:
    """Put into the cache what a worker needs before it is ready, and tell the user if that is slow.

    The workers have the other kernels compiled in the background.
    """
    from graphexp.engine.kernel_cache import cache_folder
    from graphexp.engine.snapshot import open_snapshot

    if cache_folder():
        with compile_notice():
            compile_kernels(open_snapshot(folder), live=live)
