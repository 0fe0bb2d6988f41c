"""SubmitAudit, GetAudit, ListAudits, CancelAudit and DeleteAudit."""

import math
import time
import uuid
from dataclasses import replace

from graphexp.common.audit_options import AuditOptions
from graphexp.common.detectors import GRAPH
from graphexp.engine.audit.targets.plan import Plan, plan_audit
from graphexp.engine.live.stored_tables import lacks_last_verdicts
from graphexp.engine.shadows.copies import other_detectors
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.store import is_store
from graphexp.errors import InputError, quoted
from graphexp.runtime.job_queue.audits.audit_record import AuditRecord, PinRequest
from graphexp.runtime.job_queue.jobs.sizing import job_window
from graphexp.runtime.live_log.head import Head
from graphexp.storage import BucketError, Location
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.audit_catalogue import AuditCatalogue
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

    def find_or_submit(audits: AuditCatalogue) -> AuditRecord:
        key = audits.key_to_submit_under(idempotency_key)
        # A repeat is looked up first, since its options may no longer fit the current snapshot.
        if earlier := audits.queue.find_submitted(key, options):
            return earlier
        if head is None and (named := other_detectors((options.of, options.against))):
            _refuse_shadows(named, backend.snapshots.path, snapshot)
        plan, row_count = _plan(snapshot, options, head)
        backend.reports.check_writable()  # Or the audit would fail only after all its work.
        return audits.queue.submit(
            plan,
            idempotency_key=key,
            request_id=call.request_id,
            result_ttl=limits.result_ttl,
            max_open_audits=limits.max_audits,
            window=job_window(backend.live_workers),
            is_large=row_count > limits.max_redis_rows and _has_store(backend),
        )

    record = await backend.with_catalogue(find_or_submit)
    call.log_change("audit accepted", audit_id=record.id, targets=record.targets)
    return pb.SubmitAuditResponse(audit=record.to_proto(live_workers=backend.live_workers))


def _refuse_shadows(named: list[str], root: Location, snapshot: Snapshot) -> None:
    """Only a live graph's workers make the copy that has a shadow's verdicts."""
    for shadow in Shadows(root).read().beside(snapshot):
        if shadow.name in named:
            raise InputError(
                f"{quoted(shadow.name)} is a shadow, which a service audits only beside a live "
                "graph. Start it with --live."
            )


def _plan(
    snapshot: Snapshot, options: AuditOptions, head: Head | None
) -> tuple[Plan | PinRequest, int]:
    """Also returns the number of targets.

    If the live graph has events that its snapshot lacks, a worker must plan the audit. That number
    is then an estimate.
    """
    # Only a worker's copy has the shadows, and the detectors whose scores are all in the log.
    names_others = not {options.of, options.against} <= {None, GRAPH}
    if head is None or not (
        names_others or head.last_event > snapshot.position or lacks_last_verdicts(snapshot)
    ):
        plan = plan_audit(snapshot, options)
        return plan, len(plan.targets)
    checked = replace(options, ids=None)
    if names_others:
        checked = replace(checked, of=None, against=None, threshold=None)
    on_snapshot = plan_audit(snapshot, checked)  # It raises for a wrong option.
    row_count = len(on_snapshot.targets if options.ids is None else options.ids)
    return PinRequest(options, head.position), row_count


def _has_store(backend: Backend) -> bool:
    try:
        return is_store(backend.snapshots.path)
    except BucketError:  # The audit can run on the workers' copies while the bucket is away.
        return False


async def get_audit(
    backend: Backend, request: pb.GetAuditRequest, _call: Call
) -> pb.GetAuditResponse:
    if math.isnan(request.wait_seconds) or request.wait_seconds < 0:
        raise InputError(f"wait_seconds is {request.wait_seconds}; give 0 or more.")
    with backend.waiting_for_audits.holding():
        record = await backend.with_catalogue(lambda audits: audits.get(request.audit_id))
        if record.is_open and request.wait_seconds:
            await _wait_for_end(backend, record.id, min(request.wait_seconds, _MAX_WAIT_SECONDS))
            record = await backend.with_catalogue(lambda audits: audits.get(request.audit_id))
    report = await report_of(backend, record) if record.state == "SUCCEEDED" else None
    audit = record.to_proto(live_workers=backend.live_workers, report=report)
    return pb.GetAuditResponse(audit=audit)


async def report_of(backend: Backend, record: AuditRecord) -> pb.AuditReport:
    return await backend.with_catalogue(lambda audits: audits.report_of(record))


async def _wait_for_end(backend: Backend, audit_id: str, seconds: float) -> None:
    """This asks Redis alone, since each look into a bucket is paid for."""
    started = time.monotonic()
    while time.monotonic() < started + seconds and not backend.draining.is_set():
        await pause_before_next_look(started)
        record = await backend.with_audits(lambda queue: queue.find(audit_id))
        if record is None or not record.is_open:
            return


async def list_audits(
    backend: Backend, request: pb.ListAuditsRequest, _call: Call
) -> pb.ListAuditsResponse:
    if not 0 <= request.page_size <= _MAX_PAGE_SIZE:
        raise InputError(f"page_size is {request.page_size}; give 1 to {_MAX_PAGE_SIZE:,}.")
    page_size = request.page_size or _DEFAULT_PAGE_SIZE
    records, next_page_token = await backend.with_catalogue(
        lambda audits: audits.page(page_size, request.page_token)
    )
    audits = [record.to_proto(live_workers=backend.live_workers) for record in records]
    return pb.ListAuditsResponse(audits=audits, next_page_token=next_page_token)


async def cancel_audit(
    backend: Backend, request: pb.CancelAuditRequest, call: Call
) -> pb.CancelAuditResponse:
    record = await backend.with_catalogue(lambda audits: audits.cancel(request.audit_id))
    call.log_change("audit cancelled", audit_id=record.id, state=record.state)
    return pb.CancelAuditResponse(audit=record.to_proto(live_workers=backend.live_workers))


async def delete_audit(
    backend: Backend, request: pb.DeleteAuditRequest, call: Call
) -> pb.DeleteAuditResponse:
    await backend.with_catalogue(lambda audits: audits.delete(request.audit_id))
    call.log_change("audit deleted", audit_id=request.audit_id)
    return pb.DeleteAuditResponse(audit_id=request.audit_id)
