"""The first job of an audit of the live graph: a snapshot of its position, and then its plan."""

import time
from dataclasses import replace
from functools import partial

from graphexp.engine.audit.targets.plan import plan_audit
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.shadows import copies
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import store
from graphexp.errors import InputError, NotFoundError
from graphexp.runtime.job_queue.audits.audit_jobs import PinJob
from graphexp.runtime.job_queue.audits.audit_record import AuditRecord
from graphexp.runtime.job_queue.jobs.consumer import Delivery
from graphexp.runtime.job_queue.jobs.sizing import job_window
from graphexp_worker.handlers.audits import AuditHandler
from graphexp_worker.live.fold_process import FoldProcess

_ARCHIVE_PATIENCE_SECONDS = 20
_PAUSE_SECONDS = 0.1


class PinHandler(AuditHandler[PinJob]):
    job_type = PinJob

    def advance(self, audit: AuditRecord, job: PinJob, delivery: Delivery) -> bool:
        if not audit.is_pinning:  # A repair has queued this job a second time.
            self.consumer.acknowledge(delivery)
            return False
        detectors = copies.other_detectors((audit.options.of, audit.options.against))
        try:
            snapshot = self.context.snapshots.get(self._pin(audit.position, detectors))
            plan = plan_audit(snapshot, replace(audit.options, ids=self.store.listed_ids(audit)))
        except (InputError, NotFoundError) as error:  # Another attempt would meet it again.
            return self.progress.fail(job, delivery, str(error))
        window = job_window(self.context.live_workers)
        return self.progress.finish_pin(job, delivery, plan, window=window, is_large=audit.is_large)

    def _pin(self, position: int, detectors: list[str]) -> str:
        root = self.context.snapshots.path
        entries = Shadows(root).read().entries if detectors else []
        wanted = [shadow for shadow in entries if shadow.name in detectors]
        if snapshot_id := store.find_pinned(root, position, partial(copies.fits, wanted=wanted)):
            return snapshot_id
        ledger, deadline = Ledger(root), time.monotonic() + _ARCHIVE_PATIENCE_SECONDS
        while ledger.last_position() < position and time.monotonic() < deadline:
            time.sleep(_PAUSE_SECONDS)
        # The process has the low priority of this thread already.
        return FoldProcess("pin", root, position, nice=0, detectors=detectors).snapshot_id()
