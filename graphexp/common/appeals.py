"""What the library, the client and the service share of an appeal: its request and its words."""

import math
from contextlib import suppress
from datetime import date, datetime

from graphexp.common.options import cleaned_id, is_text
from graphexp.common.times import SECONDS_PER_DAY, Time, unix_seconds
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

ARRIVAL, BUILD, REINSTATEMENT = COMINGS = "arrival", "build", "reinstatement"
REMOVAL, REPLACEMENT = GOINGS = "removal", "replacement"
DECISION, WITHDRAWAL, EXPIRY = RULINGS = "decision", "withdrawal", "expiry"
VERDICT, SCORE, GAP = "verdict", "score", "gap"
"""The kinds of `HistoryEntry`."""

ABSENT, PRESENT, REMOVED = "absent", "present", "removed"
"""The values of `AppealRecord.state`."""

LONGEST_APPEAL_SECONDS = 600
"""How long a service works on one."""
REQUEST_VARIABLE = "APPEAL_REQUEST"
"""It carries a request from a service to the process that makes the record."""

_MICROSECOND = 1e-6


def appeal_request(review_id: str, on: Time | None) -> pb.GetAppealRequest:
    """Check an id and a time. A bare date stands for the end of that day, in UTC."""
    if not is_text(review_id):
        raise InputError(f"The id {review_id!r} is not text; give the review's id as a string.")
    request = pb.GetAppealRequest(review_id=cleaned_id(review_id, "review's id"))
    if isinstance(on, str):
        with suppress(ValueError):
            on = date.fromisoformat(on.strip())
    if on is not None:
        is_day = isinstance(on, date) and not isinstance(on, datetime)
        request.on = unix_seconds(on, "on") + (SECONDS_PER_DAY - _MICROSECOND if is_day else 0)
    return request


def earliest_time(entry: pb.HistoryEntry) -> float:
    if entry.HasField("time"):
        return entry.time
    return entry.not_before if entry.HasField("not_before") else -math.inf


def latest_time(entry: pb.HistoryEntry) -> float:
    if entry.HasField("time"):
        return entry.time
    return entry.not_after if entry.HasField("not_after") else math.inf


def had_happened(entry: pb.HistoryEntry) -> bool:
    """Whether it is known to be from no later than the time that the appeal is about."""
    return entry.HasField("is_later") and not entry.is_later
