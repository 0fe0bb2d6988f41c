"""Makes a review's record for a service, which runs no kernels, in a process of its own.

It reads only the store, and prints one line of JSON: the record, or the error.
"""

import base64
import json
import os
import sys
from contextlib import suppress

from graphexp.common.appeals import REQUEST_VARIABLE
from graphexp.engine.appeals.record import appeal_record
from graphexp.engine.jit import start_without_scipy
from graphexp.engine.snapshot import open_snapshot
from graphexp.errors import GraphExpError
from graphexp.runtime.daemon.logs import log_crash, start_logging
from graphexp.v1 import audit_pb2 as pb

_NICE = 10


def _outcome(root: str, served_up_to: int | None) -> dict[str, str]:
    request = pb.GetAppealRequest.FromString(base64.b64decode(os.environ[REQUEST_VARIABLE]))
    try:
        record = appeal_record(open_snapshot(root), request, served_up_to)
        return {"record": base64.b64encode(record.SerializeToString()).decode()}
    except GraphExpError as error:
        return {"status": error.status, "error": str(error)}
    except Exception as error:
        log_crash("appeal crashed")
        text = f"The appeal met a {type(error).__name__}; the service's log has the details."
        return {"status": GraphExpError.status, "error": text}


def main() -> None:
    root, position = sys.argv[1:]
    start_logging("service", "info")
    with suppress(OSError):
        os.nice(_NICE)
    start_without_scipy()
    print(json.dumps(_outcome(root, int(position) if position else None)), flush=True)


if __name__ == "__main__":
    main()
