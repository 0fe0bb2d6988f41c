"""The methods of `Client` that queue audits and read their results."""

import io
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from graphexp.client.channel import FilePath
from graphexp.client.connection import Connection
from graphexp.common.audit_options import AuditOptions
from graphexp.common.installed import require_polars, require_whole_package
from graphexp.common.options import SearchKeywords, SearchOptions
from graphexp.common.times import Time
from graphexp.errors import AuditAbortedError, DeadlineError
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    import polars as pl

# How long each call may wait for an audit to end. It is short if progress is to be shown.
_POLL_SECONDS = 5.0
_PROGRESS_POLL_SECONDS = 0.2
_SAVING = "Writing an audit to out=, csv= or xlsx="


class AuditMethods:
    _connection: Connection

    def run_audit(
        self,
        *,
        threshold: float | None = None,
        top: float | None = None,
        ids: Sequence[str] | None = None,
        flagged_only: bool = False,
        by: Sequence[str] = (),
        positive: str | None = None,
        of: str | None = None,
        against: str | None = None,
        since: Time | None = None,
        until: Time | None = None,
        every: str | None = None,
        out: FilePath | None = None,
        csv: FilePath | None = None,
        xlsx: FilePath | None = None,
        progress: Callable[[int, int], None] | None = None,
        **search: Unpack[SearchKeywords],
    ) -> pb.AuditReport:
        """Submit an audit and wait for its report: `submit_audit`, then `wait_for_audit`.

        Args:
            threshold: Flag the reviews whose spam belief is at least this.
            top: Flag this share of all reviews. With neither this nor `threshold`, the snapshot's
                own threshold applies, which a build sets to flag 0.1.
            ids: Audit only these targets. By default, every review or every unobserved node.
            flagged_only: Audit only the flagged reviews.
            by: Columns of the review or node table by which to give error rates too.
            positive: In a graph that is not a review network, the class to look for.
            of: The detector to audit: one that has sent scores, a shadow, "own" or "graph". By
                default "own" if the reviews have a `flagged` column or a `detector_score`.
            against: The detector to compare it with, on the same reviews; by default "graph".
            since: Audit only the reviews that were written at this time or later. Give a datetime,
                a date, ISO 8601 text or Unix seconds.
            until: Audit only those that were written before this time.
            every: "day", "week" or "month", to get the rates of each too.
            out: A local folder in which to write report.html, report.json and reviews.parquet.
            csv: A local file for the rows as CSV, with the rating, the time and your own columns.
            xlsx: The same as a workbook, in which a spreadsheet alters no id.
            progress: Called now and then with the number of targets done and their total.
            **search: The search options, as for `explain`.

        Returns:
            The audit's report.

        Raises:
            GraphExpError: Any error of `submit_audit` or `wait_for_audit`.
        """
        if (out, csv, xlsx) != (None, None, None):
            require_whole_package(_SAVING)
            from graphexp.outputs.audit_folder import prepare_outputs

            prepare_outputs(out, csv, xlsx)  # A wrong path should fail before the audit is queued.
        audit = self.submit_audit(
            threshold=threshold,
            top=top,
            ids=ids,
            flagged_only=flagged_only,
            by=by,
            positive=positive,
            of=of,
            against=against,
            since=since,
            until=until,
            every=every,
            **search,
        )
        return self.wait_for_audit(audit.audit_id, out=out, csv=csv, xlsx=xlsx, progress=progress)

    def submit_audit(
        self,
        *,
        threshold: float | None = None,
        top: float | None = None,
        ids: Sequence[str] | None = None,
        flagged_only: bool = False,
        by: Sequence[str] = (),
        positive: str | None = None,
        of: str | None = None,
        against: str | None = None,
        since: Time | None = None,
        until: Time | None = None,
        every: str | None = None,
        idempotency_key: str | None = None,
        **search: Unpack[SearchKeywords],
    ) -> pb.Audit:
        """Queue an audit, and return without waiting for it.

        If the review table has a `flagged` column, that decides which reviews are flagged.
        Otherwise, if it has a `detector_score`, `threshold` and `top` apply to that score.

        Args:
            threshold: Flag the reviews whose spam belief is at least this.
            top: Flag this share of all reviews, those with the highest spam belief, ties included.
                With neither this nor `threshold`, the snapshot's own threshold applies.
            ids: Audit only these targets. By default, every review or every unobserved node.
            flagged_only: Audit only the flagged reviews.
            by: Columns of the review or node table by which to give error rates too.
            positive: In a graph that is not a review network, the class to look for.
            of: The detector to audit: one that has sent scores, a shadow, "own" or "graph". By
                default "own" if the reviews have a `flagged` column or a `detector_score`.
            against: The detector to compare it with, on the same reviews; by default "graph".
            since: Audit only the reviews that were written at this time or later. Give a datetime,
                a date, ISO 8601 text or Unix seconds.
            until: Audit only those that were written before this time.
            every: "day", "week" or "month", to get the rates of each too.
            idempotency_key: Submitting again with the same key and options returns the first
                audit, until its rows expire. By default, each call makes a new audit.
            **search: The search options, as for `explain`.

        Returns:
            The queued audit. The other audit methods take its `audit_id`.

        Raises:
            InputError: An option is wrong, or the key was used before with other options.
            LimitError: The service takes no more audits for now.
        """
        options = AuditOptions(
            search=SearchOptions(**search),
            threshold=threshold,
            top=top,
            ids=ids,
            flagged_only=flagged_only,
            by=by,
            positive=positive,
            of=of,
            against=against,
            since=since,
            until=until,
            every=every,
        )
        # A key is always sent, so that repeating a failed call cannot queue a second audit.
        key = idempotency_key or uuid.uuid4().hex
        request = pb.SubmitAuditRequest(options=options.to_proto(), idempotency_key=key)
        return self._connection.call(self._connection.stub.SubmitAudit, request).audit

    def wait_for_audit(
        self,
        audit_id: str,
        *,
        out: FilePath | None = None,
        csv: FilePath | None = None,
        xlsx: FilePath | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> pb.AuditReport:
        """Wait for an audit to end, for as long as that takes while a worker is alive.

        Args:
            audit_id: The id that `submit_audit` returned.
            out: A local folder in which to write report.html, report.json and reviews.parquet.
            csv: A local file for the rows as CSV, with the rating, the time and your own columns.
            xlsx: The same as a workbook, in which a spreadsheet alters no id.
            progress: Called now and then with the number of targets done and their total.

        Returns:
            The audit's report.

        Raises:
            NotFoundError: There is no such audit; or a file is asked for, and its rows have
                expired. `download_report` needs no rows.
            AuditAbortedError: The audit was cancelled, or it failed.
            DeadlineError: No worker has been alive for `timeout` seconds. The audit stays queued.
            InputError: A file cannot be written, or `xlsx` cannot hold the rows.
        """
        if (out, csv, xlsx) == (None, None, None):
            return self._poll_for_report(audit_id, progress)
        require_whole_package(_SAVING)
        from graphexp.outputs.audit_folder import check_row_count, prepare_outputs, save_audit

        prepare_outputs(out, csv, xlsx)
        report = self._poll_for_report(audit_id, progress, partial(check_row_count, xlsx=xlsx))
        parts = self.audit_tables(audit_id, own_columns=bool(csv or xlsx))
        save_audit(report, parts, out, csv, xlsx)
        return report

    def download_report(self, audit_id: str, out: FilePath = ".") -> list[Path]:
        """Wait for an audit, and save its report. This works after its rows have expired too.

        Args:
            audit_id: The id that `submit_audit` returned.
            out: A local folder in which to write the page audit-ID.html and audit-ID.json.

        Returns:
            The paths of those two files.

        Raises:
            GraphExpError: Any error of `wait_for_audit`.
        """
        require_whole_package("download_report")
        from graphexp.outputs.report_files import save_report

        return save_report(audit_id, self.wait_for_audit(audit_id), out)

    def get_audit(self, audit_id: str, *, wait: float = 0.0) -> pb.Audit:
        """Find out where an audit stands.

        Args:
            audit_id: The id that `submit_audit` returned.
            wait: The seconds to wait for the audit to end before answering; 30 at most.

        Returns:
            The audit's state and progress, and its report once it has succeeded.

        Raises:
            NotFoundError: There is no such audit.
        """
        request = pb.GetAuditRequest(audit_id=audit_id, wait_seconds=wait)
        return self._connection.call(
            self._connection.stub.GetAudit, request, extra_seconds=wait
        ).audit

    def list_audits(self) -> Iterator[pb.Audit]:
        """List the audits that the service holds.

        Returns:
            An iterator over the audits, newest first, without their reports.
        """
        request = pb.ListAuditsRequest()
        while True:
            page = self._connection.call(self._connection.stub.ListAudits, request)
            yield from page.audits
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def cancel_audit(self, audit_id: str) -> pb.Audit:
        """Stop an audit. One that has already ended stays as it is.

        Args:
            audit_id: The id that `submit_audit` returned.

        Returns:
            The audit, in the state that it has now.

        Raises:
            NotFoundError: There is no such audit.
        """
        return self._connection.call(
            self._connection.stub.CancelAudit, pb.CancelAuditRequest(audit_id=audit_id)
        ).audit

    def delete_audit(self, audit_id: str) -> None:
        """Delete an audit that has ended, with its report and its rows. It cannot be undone.

        Args:
            audit_id: The id that `submit_audit` returned.

        Raises:
            NotFoundError: There has been no such audit.
            InputError: The audit is queued or running.
        """
        request = pb.DeleteAuditRequest(audit_id=audit_id)
        self._connection.call(self._connection.stub.DeleteAudit, request)

    def audit_rows(self, audit_id: str, *, cursor: int = 0) -> Iterator[pb.AuditRow]:
        """Read an audit's rows, which may begin while the audit is still running.

        Args:
            audit_id: The id that `submit_audit` returned.
            cursor: The number of rows to skip, such as those that an earlier call has read.

        Returns:
            An iterator that gives each row, in order, as soon as it is ready.

        Raises:
            NotFoundError: There is no such audit, or its rows have expired.
            AuditAbortedError: The audit was cancelled, or it failed.
            InputError: `cursor` is past the audit's last row.
        """
        request = pb.StreamAuditResultsRequest(audit_id=audit_id, cursor=cursor)
        for response in self._stream_results(request):
            yield from response.rows

    def audit_tables(
        self, audit_id: str, *, cursor: int = 0, own_columns: bool = False
    ) -> Iterator["pl.DataFrame"]:
        """Read an audit's rows as polars frames, which is much faster than `audit_rows`.

        Args:
            audit_id: The id that `submit_audit` returned.
            cursor: The number of rows to skip, such as those that an earlier call has read.
            own_columns: Append the rating, the time, the `detector_score` and your own columns.

        Returns:
            An iterator over frames of consecutive rows, with the columns of reviews.parquet.

        Raises:
            GraphExpError: Any error of `audit_rows`.
        """
        require_polars("audit_tables")
        import polars as pl

        request = pb.StreamAuditResultsRequest(
            audit_id=audit_id, cursor=cursor, arrow=True, own_columns=own_columns
        )
        responses = self._stream_results(request)
        return (pl.read_ipc_stream(io.BytesIO(response.arrow)) for response in responses)

    def _poll_for_report(
        self,
        audit_id: str,
        progress: Callable[[int, int], None] | None,
        check_targets: Callable[[int], None] = lambda _count: None,
    ) -> pb.AuditReport:
        poll_seconds = _PROGRESS_POLL_SECONDS if progress else _POLL_SECONDS
        worker_seen_at = time.monotonic()
        while True:
            audit = self.get_audit(audit_id, wait=poll_seconds)
            check_targets(audit.targets)
            if progress and audit.snapshot_id:  # Until it has a snapshot, it has no targets.
                progress(audit.completed, audit.targets)
            if audit.state == pb.AUDIT_STATE_SUCCEEDED:
                return audit.report
            if audit.expires_at:  # Only an audit that has ended has a time of expiry.
                raise AuditAbortedError(audit.error or f"Audit {audit_id} was cancelled.")
            if audit.live_workers:
                worker_seen_at = time.monotonic()
            if time.monotonic() - worker_seen_at > self._connection.timeout:
                raise DeadlineError(
                    f"No worker is alive, so audit {audit_id} stays queued. Start one, then "
                    f"fetch the report with `graphexp audits get {audit_id}`."
                )

    def _stream_results(
        self, request: pb.StreamAuditResultsRequest
    ) -> Iterator[pb.StreamAuditResultsResponse]:
        """Yield an audit's results. If the stream breaks, resume it at the latest cursor."""
        responses = self._connection.resumed_stream(
            self._connection.stub.StreamAuditResults,
            request,
            check_service=lambda: self.get_audit(request.audit_id),
        )
        for response in responses:
            request.cursor = response.cursor
            yield response
