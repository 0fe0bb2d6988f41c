"""Pages of reviews: those of a reviewer or a product, and those behind an audit's figure."""

from graphexp.engine.audit.targets.selections import Selection, list_selection
from graphexp.engine.snapshot.review_lists import ReviewList
from graphexp.errors import InputError
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.explaining import ask_worker
from graphexp_service.core.validation import question_of, target_of


async def reviews_of(
    backend: Backend, kind: str, node_id: str, page: int, call: Call
) -> ReviewList:
    """`kind` is any but "review". A worker answers, since only those have the live graph."""
    request = pb.ExplainRequest(target_id=node_id, kind=kind)
    question = question_of(request, backend)._replace(review_page=page)
    target = target_of(request, kind, backend)
    return ReviewList.from_bytes(await ask_worker(backend, question, target, call))


async def audited_reviews(
    backend: Backend, audit_id: str, selection: Selection, page: int
) -> ReviewList:
    """They come from the audit's own snapshot, so they are the ones that its report counts."""

    def select(store: AuditStore) -> ReviewList:
        record = store.get(audit_id)
        if record.state != "SUCCEEDED":
            raise InputError(f"Audit {record.id} has no report. Wait for it, or start another.")
        plan = store.plan_of(record, backend.snapshots.get(record.snapshot_id))
        return list_selection(plan, selection, page)

    return await backend.with_audits(select)
