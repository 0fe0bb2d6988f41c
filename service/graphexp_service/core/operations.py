"""The function behind each RPC of the proto.

Each takes the backend, the request and the `Call`. Where the proto says `stream`, the request is an
async iterator or the function is an async generator. A response is a message, or its bytes.
"""

from collections.abc import Callable
from typing import Any

from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import (
    appeals,
    audit_rows,
    auditing,
    campaigns,
    detectors,
    erasing,
    explain_stream,
    explaining,
    ingesting,
    listing,
    screening,
    snapshots,
    twins,
    watching,
)
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call

SERVICE = pb.DESCRIPTOR.services_by_name["AuditService"]

Operation = Callable[[Backend, Any, Call], Any]

OPERATIONS: dict[str, Operation] = {
    "Explain": explaining.explain,
    "ExplainStream": explain_stream.explain_stream,
    "SubmitAudit": auditing.submit_audit,
    "GetAudit": auditing.get_audit,
    "ListAudits": auditing.list_audits,
    "StreamAuditResults": audit_rows.stream_audit_results,
    "CancelAudit": auditing.cancel_audit,
    "DeleteAudit": auditing.delete_audit,
    "GetSnapshot": snapshots.get_snapshot,
    "Ingest": ingesting.ingest,
    "Screen": screening.screen,
    "IngestStream": ingesting.ingest_stream,
    "FindTwins": twins.find_twins,
    "Erase": erasing.erase,
    "WatchVerdicts": watching.watch_verdicts,
    "ListDetectors": detectors.list_detectors,
    "AddShadow": detectors.add_shadow,
    "DropShadow": detectors.drop_shadow,
    "PromoteShadow": detectors.promote_shadow,
    "RollBack": detectors.roll_back,
    "ListCampaigns": campaigns.list_campaigns,
    "GetAppeal": appeals.get_appeal,
    "DescribeReviews": listing.describe_reviews,
}
