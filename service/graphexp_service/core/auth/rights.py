"""Which right allows which operation. An operation that is not listed is allowed to nobody."""

from collections.abc import Set
from enum import StrEnum

from graphexp.errors import PermissionDeniedError


class Right(StrEnum):
    """The values are the words of the files of tokens and of certificates."""

    EXPLAIN = "explain"
    AUDIT = "audit"
    INGEST = "ingest"
    DECIDE = "decide"
    ERASE = "erase"
    DETECTORS = "detectors"


REFLECTION = "Reflection"
"""The operation of asking the service to describe its own API."""
DECIDE = "Deciding"
"""The operation of making or undoing a decision, or of dismissing a campaign."""
SEND_EVENTS = "Sending events"
"""The operation of calling Ingest or IngestStream at all. Each event then needs its own right:
a decision that of `DECIDE`, and any other that of "Ingest"."""

ALLOWED_BY: dict[str, Set[Right]] = {
    "Explain": {Right.EXPLAIN},
    "ExplainStream": {Right.EXPLAIN},
    "SubmitAudit": {Right.AUDIT},
    "GetAudit": {Right.AUDIT},
    "ListAudits": {Right.AUDIT},
    "StreamAuditResults": {Right.AUDIT},
    "CancelAudit": {Right.AUDIT},
    "DeleteAudit": {Right.AUDIT},
    "Ingest": {Right.INGEST},
    SEND_EVENTS: {Right.INGEST, Right.DECIDE},
    "FindTwins": {Right.INGEST},
    "Screen": {Right.INGEST},
    "WatchVerdicts": {Right.EXPLAIN, Right.AUDIT},
    "ListDetectors": {Right.EXPLAIN, Right.AUDIT, Right.DETECTORS},
    "AddShadow": {Right.DETECTORS},
    "DropShadow": {Right.DETECTORS},
    "PromoteShadow": {Right.DETECTORS},
    "RollBack": {Right.DETECTORS},
    "ListCampaigns": {Right.EXPLAIN},
    "GetAppeal": {Right.EXPLAIN},
    "DescribeReviews": {Right.EXPLAIN},
    DECIDE: {Right.DECIDE},
    "Erase": {Right.ERASE},
    "GetSnapshot": set(Right),
    REFLECTION: set(Right),
}
"""For each operation, the rights of which a caller needs one."""

ALSO_NEEDS = {"Screen": "Explain"}
"""For an operation that does the work of another too, that other one."""


def operation_of(rpc: str) -> str:
    """Return what a caller must be allowed before its request is read."""
    return SEND_EVENTS if rpc in ("Ingest", "IngestStream") else rpc


def check_rights(operation: str, held: Set[Right]) -> None:
    """Raise unless one of the rights `held` allows `operation`."""
    if operation not in ALLOWED_BY:
        raise PermissionDeniedError(f"No right allows {operation}, so nobody may call it.")
    for part in (operation, ALSO_NEEDS.get(operation, operation)):
        if ALLOWED_BY[part].isdisjoint(held):
            names = " or ".join(sorted(ALLOWED_BY[part]))
            raise PermissionDeniedError(
                f"{operation} needs the {names} right. Ask the service's operator for it."
            )
