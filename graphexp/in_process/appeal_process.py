"""Makes a review's record for a service, which runs no kernels, in a process of its own."""

import base64
import os
import sys
from functools import partial

from graphexp.common.appeals import REQUEST_VARIABLE
from graphexp.engine.appeals.record import appeal_record
from graphexp.engine.jit import start_without_scipy
from graphexp.engine.snapshot import open_snapshot
from graphexp.runtime.launcher.task import run_task
from graphexp.v1 import audit_pb2 as pb

_NICE = 10


def _record(root: str, served_up_to: int | None) -> str:
    request = pb.GetAppealRequest.FromString(base64.b64decode(os.environ[REQUEST_VARIABLE]))
    record = appeal_record(open_snapshot(root), request, served_up_to)
    return base64.b64encode(record.SerializeToString()).decode()


def main() -> None:
    root, position = sys.argv[1:]
    start_without_scipy()
    served_up_to = int(position) if position else None
    run_task("appeal", "service", _NICE, partial(_record, root, served_up_to))


if __name__ == "__main__":
    main()
