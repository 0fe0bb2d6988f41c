"""SubmitAudit, GetAudit, ListAudits and CancelAudit."""

import math
import time
import uuid
from dataclasses import replace

from graphexp.common.options import AuditOptions
from graphexp.engine.auditing.plan import Plan, plan_audit
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.store import is_store
from graphexp.errors import InputError
from graphexp.runtime.job_queue.audit_record import AuditRecord, PinRequest
from graphexp.runtime.job_queue.audit_store import AuditStore
from graphexp.runtime.job_queue.sizing import job_window
from graphexp.runtime.job_queue.status import TAKES_LARGE_AUDITS
from graphexp.runtime.live_log.head import Head
from graphexp.storage import BucketError
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.polling import pause_before_next_look

_MAX_WAIT_SECONDS = 30
_DEFAULT_PAGE_SIZE = 50
_MAX_PAGE_SIZE = 1000


async def submit_audit(
    backend: Backend, request: pb.SubmitAuditRequest, call: Call
) -> pb.SubmitAuditResponse:
    head = await backend.live.refresh() if backend.live else None
    limits, snapshot = backend.limits, backend.snapshot
    limits.check_id_count(len(request.options.target_ids))
    options = AuditOptions.from_proto(request.options)
    limits.check_budget(options.search)
    # There is always a key, so that our own retry after a lost connection cannot queue two audits.
    idempotency_key = request.idempotency_key or uuid.uuid4().hex

    def find_or_submit(store: AuditStore) -> AuditRecord:
        # A repeat is looked up first, since its options may no longer fit the current snapshot.
        if earlier := store.find_submitted(idempotency_key, options):
            return earlier
        plan, row_count = _plan(snapshot, options, head)
        return store.submit(
            plan,
            idempotency_key=idempotency_key,
            request_id=call.request_id,
            result_ttl=limits.result_ttl,
            max_open_audits=limits.max_audits,
            window=job_window(backend.live_workers),
            is_large=row_count > limits.max_redis_rows and _can_run_large_audit(backend),
        )

    record = await backend.with_audits(find_or_submit)
    call.log_change("audit accepted", audit_id=record.id, targets=record.targets)
    return pb.SubmitAuditResponse(audit=record.to_proto(live_workers=backend.live_workers))


def _plan(
    snapshot: Snapshot, options: AuditOptions, head: Head | None
) -> tuple[Plan | PinRequest, int]:
    """Also returns the number of targets.

    If the live graph has events that its snapshot lacks, a worker must plan the audit. That number
    is then an estimate.
    """
    if head is None or head.last_event <= snapshot.position:
        plan = plan_audit(snapshot, options)
        return plan, len(plan.targets)
    on_snapshot = plan_audit(snapshot, replace(options, ids=None))  # It raises for a wrong option.
    row_count = len(on_snapshot.targets if options.ids is None else options.ids)
    return PinRequest(options, head.position), row_count


def _can_run_large_audit(backend: Backend) -> bool:
    """That takes a store. During an upgrade, it also waits until every worker knows the format."""
    workers = backend.status.workers if backend.status else []
    if not all(TAKES_LARGE_AUDITS in abilities for abilities in workers):
        return False
    try:
        return is_store(backend.snapshots.path)
    except BucketError:  # The audit can run on the workers' copies while the bucket is away.
        return False


async def get_audit(
    backend: Backend, request: pb.GetAuditRequest, _call: Call
) -> pb.GetAuditResponse:
    if math.isnan(request.wait_seconds) or request.wait_seconds < 0:
        raise InputError(f"wait_seconds is {request.wait_seconds}; give 0 or more.")
    started = time.monotonic()
    wait_until = started + min(request.wait_seconds, _MAX_WAIT_SECONDS)
    with backend.waiting_for_audits.holding():
        while True:
            record = await backend.with_audits(lambda store: store.get(request.audit_id))
            if not record.is_open or time.monotonic() >= wait_until or backend.draining.is_set():
                break
            await pause_before_next_look(started)
    audit = record.to_proto(live_workers=backend.live_workers, with_report=True)
    return pb.GetAuditResponse(audit=audit)


async def list_audits(
    backend: Backend, request: pb.ListAuditsRequest, _call: Call
) -> pb.ListAuditsResponse:
    if not 0 <= request.page_size <= _MAX_PAGE_SIZE:
        raise InputError(f"page_size is {request.page_size}; give 1 to {_MAX_PAGE_SIZE:,}.")
    page_size = request.page_size or _DEFAULT_PAGE_SIZE
    records, next_page_token = await backend.with_audits(
        lambda store: store.page(page_size, request.page_token)
    )
    audits = [record.to_proto(live_workers=backend.live_workers) for record in records]
    return pb.ListAuditsResponse(audits=audits, next_page_token=next_page_token)


async def cancel_audit(
    backend: Backend, request: pb.CancelAuditRequest, call: Call
) -> pb.CancelAuditResponse:
    record = await backend.with_audits(lambda store: store.cancel(request.audit_id))
    call.log_change("audit cancelled", audit_id=record.id, state=record.state)
    return pb.CancelAuditResponse(audit=record.to_proto(live_workers=backend.live_workers))
