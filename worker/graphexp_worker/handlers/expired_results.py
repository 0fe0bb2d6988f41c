"""Deletes the results that expired audits have left in the store."""

import logging
import time
from contextlib import suppress

from graphexp.engine.snapshot import result_files
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.storage import BucketError, Location

_SECONDS_BETWEEN_LOOKS = 300  # In a bucket, each look lists every chunk of every large audit.


class ExpiredResults:
    def __init__(self, root: Location) -> None:
        self._root = root
        self._next_look = 0.0

    def delete_if_due(self, audits: AuditStore) -> None:
        """Any worker may do this at any time, since no result is needed once its audit is gone."""
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        # A worker that may not delete leaves this to the others, or to `snapshots clean`.
        with suppress(OSError, BucketError):
            for audit_id in result_files.delete_expired(self._root, is_needed=audits.exists):
                log(logging.INFO, "expired results deleted", audit_id=audit_id)
