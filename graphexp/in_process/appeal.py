"""Answers an appeal in the caller's process."""

from os import PathLike

from graphexp.common.appeal_template import parse_template, read_template
from graphexp.common.appeals import appeal_request
from graphexp.common.times import Time
from graphexp.engine.appeals.record import appeal_record
from graphexp.engine.snapshot import Snapshot, open_snapshot
from graphexp.outputs.appeal.drafting import drafted
from graphexp.v1 import audit_pb2 as pb


def appeal(
    snapshot: Snapshot | str | PathLike[str],
    review_id: str,
    *,
    on: Time | None = None,
    template: str | PathLike[str] | None = None,
) -> pb.Appeal:
    """Give a review's history, and draft a statement for its author.

    Args:
        snapshot: An open snapshot, or the folder of a snapshot or of a store.
        review_id: The review, which may have been removed.
        on: The time whose state the appeal is about; by default now. Give a datetime, a date, ISO
            8601 text or Unix seconds. A bare date is the end of that day, in UTC.
        template: A file with your ground, your ways of redress and your other texts, which
            docs/appeals.md describes. Without one, the statement has gaps for them.

    Returns:
        `for_team`, with the `history` and the `explanation` as of then, and `for_author`, whose
        `text` is a draft of the statement. Only that is fit to be sent.

    Raises:
        InputError: The time or the template is wrong, or the graph has no reviews.
        NotFoundError: The store keeps nothing of such a review.
        SnapshotError: A snapshot or the ledger is damaged or too new.
    """
    request, parsed = appeal_request(review_id, on), parse_template(read_template(template))
    if isinstance(snapshot, Snapshot):  # Its store may have moved on since it was opened.
        current = open_snapshot(snapshot.store) if snapshot.store else snapshot
    else:
        current = open_snapshot(snapshot)
    return drafted(appeal_record(current, request), parsed)
