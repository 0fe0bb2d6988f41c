"""What `graphexp ingest` does with files: read them all, send them, and print the result."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from graphexp.cli.output import progress_bar, remark, show
from graphexp.client import Client
from graphexp.common.events import MAX_EVENTS_PER_REQUEST, Event
from graphexp.common.formatting import printable, shorten
from graphexp.common.placeholders import Placeholders, folded
from graphexp.errors import (
    DeadlineError,
    InputError,
    LimitError,
    PermissionDeniedError,
    UnavailableError,
    quoted,
)
from graphexp.inputs.building.reviews.links import Links
from graphexp.inputs.events.event_table import EventTable, RejectedRow
from graphexp.inputs.events.files import EventFiles, read_event_files
from graphexp.inputs.events.known_reviews import leave_out_known
from graphexp.inputs.tables.summary import Summary
from graphexp.outputs.terminal.live import receipt_line
from graphexp.v1 import audit_pb2 as pb

_MOST_REJECTIONS_SHOWN = 20
_SECONDS_BETWEEN_ATTEMPTS = 1.0


@dataclass
class Outcome:
    accepted: int = 0
    repeated: int = 0
    position: int = 0
    rejected: list[RejectedRow] = field(default_factory=list)


def ingest_files(client: Client, keywords: dict[str, Any], *, as_json: bool) -> bool:
    """Send the files that `read_event_files(**keywords)` reads. Returns whether any row failed.

    The keyword `links` has only the columns that the user gives, by their kinds.
    """
    served = client.get_snapshot()
    keywords = keywords | _placeholder_lists(keywords, served)
    keywords["links"] = _links_of(served, keywords.get("links", {}))
    columns = client.event_columns()
    used = columns.used or served.detector.columns  # An older service names only the second.
    files = read_event_files(**keywords, wanted_columns=used, spare_columns=columns.spare)
    known_count = leave_out_known(files, client.find_twins)
    # These come first, so that a user who sees a wrong column can still stop a long file.
    for note in files.summary.notes:
        remark(printable(note))
    for warning in files.summary.warnings:
        remark(f"WARNING: {printable(warning)}")
    with progress_bar("Sending events") as progress:
        outcome = FileSender(client, files, progress).send_all()
    outcome.repeated += known_count
    show(_as_json(outcome, files.summary) if as_json else _as_text(outcome))
    return bool(outcome.rejected)


def _links_of(served: pb.SnapshotInfo, given: dict[str, str]) -> Links:
    """The values go out as they are written. The service hashes them, if the graph has a key."""
    if unknown := [kind for kind in given if kind not in served.links]:
        raise InputError(
            f"The live graph has no kind of link {quoted(unknown[0])}; it has "
            f"{', '.join(served.links) or 'none'}. To add one, run `graphexp build --base STORE "
            "--out STORE --link KIND=COLUMN`."
        )
    # A position in the build's tables says nothing of these files.
    named = {kind: name for kind, name in served.link_columns.items() if not name.isdecimal()}
    return Links({kind: named.get(kind, "") for kind in served.links}, given)


def _placeholder_lists(keywords: dict[str, Any], served: pb.SnapshotInfo) -> dict[str, list[str]]:
    """The store's placeholders, with the command's. The service applies its own in any case."""
    of_store = Placeholders(served.anonymous, served.not_anonymous)
    anonymous, real = (list(keywords.get(name) or ()) for name in ("anonymous", "not_anonymous"))
    if overruled := [word for word in real if of_store.is_nobody(word)]:
        raise InputError(
            f"The live graph takes {quoted(overruled[0])} for nobody, from any source. To make it "
            "an account, run `graphexp build --base STORE --out STORE --not-anonymous NAME`."
        )
    still_real = [
        word for word in served.not_anonymous if folded(word) not in map(folded, anonymous)
    ]
    return {
        "anonymous": [*served.anonymous, *anonymous],
        "not_anonymous": [*still_real, *real],
    }


class FileSender:
    """Sends one request at a time.

    The service takes all of a request or none of it. So after push-back, no event that was accepted
    is sent again and then counted as repeated.
    """

    def __init__(
        self, client: Client, files: EventFiles, progress: Callable[[int, int], None]
    ) -> None:
        self._client, self._files, self._progress = client, files, progress
        self._outcome = Outcome(rejected=list(files.unreadable))
        self._done, self._total = 0, files.event_count()

    def send_all(self) -> Outcome:
        files = self._files
        if not self._total:
            self._outcome.position = self._send_until_taken([]).position
        rejected_ids = [row.review_id for row in self._send(files.reviews)]
        self._send_for_reviews(files.scores_of_reviews, rejected_ids)
        self._send(files.reinstatements)
        self._send(files.scores)
        self._send_for_reviews(files.labels_of_reviews, rejected_ids)
        self._send(files.labels)
        self._send(files.decisions)
        self._send(files.removals)
        self._outcome.rejected.sort()
        return self._outcome

    def _send_for_reviews(self, table: EventTable | None, rejected_ids: list[str]) -> None:
        """A rejected review's id may be another's, which must not get this row's label or score."""
        if table is not None:
            others = table.without(rejected_ids)
            self._total -= len(table) - len(others)
            self._send(others)

    def _send(self, table: EventTable | None) -> list[RejectedRow]:
        if table is None:
            return []
        outcome, rejected = self._outcome, []
        for events, rows in table.chunks(MAX_EVENTS_PER_REQUEST):
            receipt = self._send_until_taken(events)
            outcome.accepted += receipt.accepted
            outcome.repeated += receipt.repeated
            outcome.position = receipt.position
            for each in receipt.rejected:
                rejected.append(table.rejected_row(rows[each.index], each.review_id, each.reason))
            self._done += len(events)
            self._progress(self._done, self._total)
        outcome.rejected += rejected
        return rejected

    def _send_until_taken(self, events: list[Event]) -> pb.Receipt:
        while True:
            try:
                return self._client.ingest(events)
            except LimitError as error:
                remark(f"Waiting for the service; no event is dropped. {printable(str(error))}")
                time.sleep(_SECONDS_BETWEEN_ATTEMPTS)
            except (UnavailableError, DeadlineError, PermissionDeniedError, KeyboardInterrupt):
                if self._done:
                    remark(
                        f"Stopped after {self._done:,} of {self._total:,} events. Run the same "
                        "command again: those that were taken will count as repeated."
                    )
                raise


def _as_text(outcome: Outcome) -> str:
    rejected = outcome.rejected
    lines = [_rejection_line(row) for row in rejected[:_MOST_REJECTIONS_SHOWN]]
    if len(rejected) > len(lines):
        lines.append(
            f"... and {len(rejected) - len(lines):,} more. To list them all, run this again with "
            "--json, which is safe."
        )
    lines.append(receipt_line(outcome.accepted, outcome.repeated, len(rejected), outcome.position))
    return "\n".join(lines)


def _rejection_line(row: RejectedRow) -> str:
    review = f", {row.noun} {shorten(row.review_id)}" if row.review_id else ""
    return f"{row.file}, {row.unit} {row.number}{review}: {printable(row.reason)}"


def _as_json(outcome: Outcome, summary: Summary) -> str:
    rejected = [
        {"file": row.file, "line": row.number, "review_id": row.review_id, "reason": row.reason}
        for row in outcome.rejected
    ]
    return json.dumps(
        {
            "accepted": outcome.accepted,
            "repeated": outcome.repeated,
            "rejected": rejected,
            "position": outcome.position,
            "notes": summary.notes,
            "warnings": summary.warnings,
        }
    )
