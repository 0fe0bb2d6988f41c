"""`graphexp-worker`."""

import logging
import os
import signal
import socket
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from graphexp.common.program import keep_collections_short, run_command
from graphexp.runtime.daemon import flags
from graphexp.runtime.daemon.flags import flag
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.daemon.logs import log, start_logging
from graphexp.runtime.daemon.monitoring import serve_monitoring
from graphexp.runtime.daemon.startup import connect_to_redis, exit_on_sigterm, when_available
from graphexp.runtime.job_queue.connection.commands import WORKER_COMMANDS
from graphexp.runtime.job_queue.connection.keys import Keys


def work(
    snapshot: flags.SnapshotFlag,
    redis: flags.RedisFlag,
    metrics_port: flags.MetricsPortFlag = None,
    metrics_host: flags.MetricsHostFlag = "127.0.0.1",
    redis_password_file: flags.PasswordFlag = None,
    namespace: flags.NamespaceFlag = "default",
    lease: Annotated[
        float, flag("lease", "Seconds until a silent worker's jobs go to another.", min=0.2)
    ] = 10.0,
    max_attempts: Annotated[
        int, flag("max-attempts", "Tries before a job is set aside.", min=1)
    ] = 5,
    audit_nice: Annotated[
        int,
        flag("audit-nice", "How far audits yield the CPU to explains; Linux only.", min=0, max=19),
    ] = 10,
    reports: flags.ReportsFlag = None,
    wait: flags.WaitFlag = False,
    log_level: flags.LogLevelFlag = "info",
) -> None:
    """Take explain and audit jobs from Redis, and run them on the snapshot."""
    exit_on_sigterm()
    start_logging("worker", log_level)
    keys = Keys(namespace)
    ready = threading.Event()
    metrics_port = serve_monitoring(metrics_host, metrics_port, ready.is_set)
    address = connect_to_redis(redis, redis_password_file, keys, WORKER_COMMANDS, wait=wait)
    with ThreadPoolExecutor(1) as pool:
        # A large snapshot takes about as long to verify as numba and polars take to load.
        opening = pool.submit(SnapshotFollower, snapshot)
        from graphexp.engine.jit import start_without_scipy
        from graphexp.engine.kernel_cache import cache_folder
        from graphexp.runtime.job_queue.audits.audit_reports import Reports
        from graphexp.warm_up import filling_the_cache, warm_up, warm_up_fully
        from graphexp_worker.context import WorkerContext
        from graphexp_worker.worker import Worker

    if wait and opening.exception():
        follower = when_available(lambda: SnapshotFollower(snapshot), wait=True)
    else:
        follower = opening.result()
    start_without_scipy()
    if cache_folder():
        warm_up(follower.newest)
    else:  # No other process could hand kernels over.
        warm_up_fully(follower.newest)
    name = f"{socket.gethostname()}-{os.getpid()}-{uuid.uuid4().hex[:6]}"
    context = WorkerContext(
        name=name,
        address=address,
        keys=keys,
        snapshots=follower,
        reports=Reports.of_snapshot(follower.path, namespace, chosen=reports),
        lease=lease,
        max_attempts=max_attempts,
        audit_nice=audit_nice,
    )
    worker = Worker(context, ready)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: worker.stop())

    def announce() -> None:
        log(
            logging.INFO,
            "ready",
            worker=name,
            snapshot_id=follower.newest.id,
            metrics_port=metrics_port,
        )
        print(f"ready {name}", flush=True)

    # An explain that arrives while a report is being built should not wait 5 ms for the GIL.
    sys.setswitchinterval(0.0005)
    keep_collections_short()
    with filling_the_cache():
        worker.run(announce)


def main() -> None:
    run_command(work)


if __name__ == "__main__":
    main()
