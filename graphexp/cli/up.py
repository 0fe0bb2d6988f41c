"""`graphexp up`."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

from graphexp.cli.output import compile_notice, remark, show
from graphexp.runtime.daemon import flags
from graphexp.runtime.daemon.flags import flag


def up(
    snapshot: flags.SnapshotFlag,
    port: flags.PortFlag = flags.DEFAULT_PORT,
    workers: Annotated[
        int | None, flag("workers", "Worker processes; one per core, up to 4.", min=1)
    ] = None,
    data_dir: Annotated[
        Path | None, flag("data-dir", "Keep the queue here, so that audits survive a restart.")
    ] = None,
    redis: Annotated[
        str | None,
        flag("redis", "Use this Redis 7+ or Valkey, not the embedded one.", metavar="URL"),
    ] = None,
    metrics_port: Annotated[
        int | None,
        flag("metrics-port", "The service's; the workers take the ports after it.", min=0),
    ] = None,
    log_level: flags.LogLevelFlag = "warning",
) -> None:
    """Run the queue, the service and the workers, until Ctrl-C.

    The other settings of graphexp-service and graphexp-worker pass through as GRAPHEXP_* variables.
    """
    from graphexp.runtime.launcher.stack import Stack

    stack = Stack(
        snapshot=snapshot,
        port=port,
        worker_count=workers or min(os.cpu_count() or 1, 4),
        data_dir=data_dir,
        redis=redis,
        metrics_port=metrics_port,
        log_level=log_level,
    )
    stack.check()
    compile_kernels()
    with suppress(KeyboardInterrupt), interruptible(), stack:
        show(f"Ready on {stack.address} with {stack.worker_count} workers. Ctrl-C stops it.")
        stack.supervise()
    remark("Stopped.")


def compile_kernels() -> None:
    """Once, here, and not in every worker at the same time."""
    from graphexp.engine.search import warm_up

    # LLVM's callbacks swallow KeyboardInterrupt, and there is nothing to clean up yet.
    before = signal.signal(signal.SIGINT, signal.SIG_DFL)
    with compile_notice():
        warm_up()
    signal.signal(signal.SIGINT, before)


@contextmanager
def interruptible() -> Iterator[None]:
    """The first signal to stop raises KeyboardInterrupt; later ones cannot cut clean-up short."""
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    numbers = [signal.SIGINT, signal.SIGTERM] + [signal.SIGHUP] * (not under_nohup)

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
