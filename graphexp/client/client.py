"""The typed client of the gRPC service."""

import io
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import grpc

from graphexp.client.channel import FilePath, open_channel
from graphexp.client.retry import RetryPolicy
from graphexp.client.stream import ExplainStream, target_fields
from graphexp.common.options import (
    AuditOptions,
    SearchKeywords,
    SearchOptions,
    Target,
    check_probability,
)
from graphexp.errors import AuditAbortedError, DeadlineError, InputError
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.audit_pb2_grpc import AuditServiceStub

if TYPE_CHECKING:
    import polars as pl

# A stream that stayed open for this long had reached the service, even if it gave no rows.
_CONNECTED_STREAM_SECONDS = 1.0
# How long each call may wait for an audit to end. It is short if progress is to be shown.
_POLL_SECONDS = 5.0
_PROGRESS_POLL_SECONDS = 0.2


class Client:
    """Calls a running service. It is safe to share between threads.

    Use it in a `with` block, or call `close` when done. Besides the errors that it lists, every
    method may raise `UnavailableError`, `DeadlineError`, `LimitError`, `AuthenticationError` or
    `PermissionDeniedError`. All of them are `GraphExpError`s.

    Args:
        address: The service's address, as "host:port".
        token: The bearer token to send, if the service needs one.
        tls: Whether to use TLS, trusting the system's certificate authorities.
        ca: A PEM file with the certificate authority to trust instead. It implies TLS.
        cert: A PEM file with the client's certificate, for mutual TLS. It implies TLS.
        key: A PEM file with the private key of `cert`.
        timeout: The seconds that one call may take. Streams have no time limit.
        retry_for: The seconds for which a call is repeated while the service is unavailable. Until
            a first call has succeeded, it is one second at most.
        request_id: Text that marks this client's calls in the logs of the service and the workers.

    Raises:
        InputError: The address has no port, a file cannot be read, only one of `cert` and `key` is
            given, or the token or the request id is not printable ASCII.
    """

    def __init__(
        self,
        address: str,
        *,
        token: str | None = None,
        tls: bool = False,
        ca: FilePath | None = None,
        cert: FilePath | None = None,
        key: FilePath | None = None,
        timeout: float = 30.0,
        retry_for: float = 30.0,
        request_id: str | None = None,
    ) -> None:
        metadata = []
        if token:
            metadata.append(("authorization", f"Bearer {token}"))
        if request_id:
            metadata.append(("x-request-id", request_id))
        self._metadata = tuple(metadata)
        if not all(value.isascii() and value.isprintable() for _, value in self._metadata):
            raise InputError("A token or request id must be printable ASCII, on one line.")
        self._channel = open_channel(address, tls=tls, ca=ca, cert=cert, key=key)
        self._stub = AuditServiceStub(self._channel)
        self._timeout = timeout
        self._retry = RetryPolicy(address, retry_for)

    def close(self) -> None:
        """Close the connection. Calls that are still running fail, and are not repeated."""
        self._retry.is_closed = True
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def get_snapshot(self, snapshot_id: str = "") -> pb.SnapshotInfo:
        """Describe a snapshot that the service holds.

        Args:
            snapshot_id: The snapshot's id, as an explanation or an audit gives it. By default,
                the current snapshot.

        Returns:
            Its classes, its potentials, and whether BP converged.

        Raises:
            NotFoundError: The service does not hold that snapshot.
        """
        request = pb.GetSnapshotRequest(snapshot_id=snapshot_id)
        return self._call(self._stub.GetSnapshot, request).snapshot

    def explain(
        self,
        target: Target,
        *,
        kind: str | None = None,
        threshold: float | None = None,
        **search: Unpack[SearchKeywords],
    ) -> pb.Explanation:
        """Explain why one node has its belief.

        Args:
            target: The node's id, or a `FreshReview`.
            kind: "reviewer" or "product", if the id is not a review's.
            threshold: The spam belief from which the verdict counts a review as flagged. By
                default, the snapshot's own threshold, which flags the top tenth.
            **search: The search options `method`, `size`, `beam`, `prune`, `variant`, `tolerance`
                and `budget`, as `SearchOptions` and docs/api.md describe them.

        Returns:
            The target's belief, its trees and its attribution.

        Raises:
            NotFoundError: The snapshot has no such node.
            InputError: The target or an option is wrong.
        """
        request = pb.ExplainRequest(
            **target_fields(target), **_option_fields(kind, threshold, search)
        )
        return self._call(self._stub.Explain, request).explanation

    def explain_stream(
        self,
        targets: Iterable[Target],
        *,
        kind: str | None = None,
        threshold: float | None = None,
        **search: Unpack[SearchKeywords],
    ) -> Iterator[pb.Explanation]:
        """Explain many nodes, much faster than by calling `explain` for each.

        If the connection breaks, the stream resumes where it stopped.

        Args:
            targets: Ids and `FreshReview`s. The iterable may be endless. Another thread reads it,
                and stays a limited number of targets ahead of the answers.
            kind: "reviewer" or "product", if the ids are not reviews.
            threshold: The spam belief from which verdicts count a review as flagged. By default,
                the snapshot's own threshold, which flags the top tenth.
            **search: The search options, as for `explain`.

        Returns:
            An iterator with one explanation for each target, in the order of the targets. A target
            that fails, such as an unknown id, does not end the stream: its explanation has only
            `target_id` and `error`.

        Raises:
            InputError: An option is wrong. The iterator raises it too, after the earlier answers,
                for a target that is neither valid text nor a `FreshReview`.
        """
        template = pb.ExplainStreamRequest(**_option_fields(kind, threshold, search))
        stream = ExplainStream([targets] if isinstance(targets, str) else targets, template)
        start_call = partial(self._stub.ExplainStream, metadata=self._metadata)
        return stream.answers(start_call, self._retry)

    def run_audit(
        self,
        *,
        threshold: float | None = None,
        top: float | None = None,
        ids: Sequence[str] | None = None,
        flagged_only: bool = False,
        by: Sequence[str] = (),
        out: FilePath | None = None,
        csv: FilePath | None = None,
        progress: Callable[[int, int], None] | None = None,
        **search: Unpack[SearchKeywords],
    ) -> pb.AuditReport:
        """Submit an audit and wait for its report: `submit_audit`, then `wait_for_audit`.

        Args:
            threshold: Flag the reviews whose spam belief is at least this.
            top: Flag this share of all reviews. With neither this nor `threshold`, it is 0.1.
            ids: Audit only these targets. By default, every review or every unobserved node.
            flagged_only: Audit only the flagged reviews.
            by: Columns of the review table by which to give error rates too.
            out: A local folder in which to write report.html, report.json and reviews.parquet.
            csv: A local file in which to write the rows as CSV.
            progress: Called now and then with the number of targets done and their total.
            **search: The search options, as for `explain`.

        Returns:
            The audit's report.

        Raises:
            GraphExpError: Any error of `submit_audit` or `wait_for_audit`.
        """
        if out is not None or csv is not None:
            from graphexp.outputs.audit_folder import prepare_outputs

            prepare_outputs(out, csv)  # A wrong path should fail before the audit is queued.
        audit = self.submit_audit(
            threshold=threshold, top=top, ids=ids, flagged_only=flagged_only, by=by, **search
        )
        return self.wait_for_audit(audit.audit_id, out=out, csv=csv, progress=progress)

    def submit_audit(
        self,
        *,
        threshold: float | None = None,
        top: float | None = None,
        ids: Sequence[str] | None = None,
        flagged_only: bool = False,
        by: Sequence[str] = (),
        idempotency_key: str | None = None,
        **search: Unpack[SearchKeywords],
    ) -> pb.Audit:
        """Queue an audit, and return without waiting for it.

        If the review table has a `flagged` column, that decides which reviews are flagged.

        Args:
            threshold: Flag the reviews whose spam belief is at least this.
            top: Flag this share of all reviews, those with the highest spam belief, ties included.
                With neither this nor `threshold`, the share is 0.1.
            ids: Audit only these targets. By default, every review or every unobserved node.
            flagged_only: Audit only the flagged reviews.
            by: Columns of the review table by which to give error rates too.
            idempotency_key: Submitting again with the same key and options returns the first
                audit, until that expires. By default, each call makes a new audit.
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
        )
        # A key is always sent, so that repeating a failed call cannot queue a second audit.
        key = idempotency_key or uuid.uuid4().hex
        request = pb.SubmitAuditRequest(options=options.to_proto(), idempotency_key=key)
        return self._call(self._stub.SubmitAudit, request).audit

    def wait_for_audit(
        self,
        audit_id: str,
        *,
        out: FilePath | None = None,
        csv: FilePath | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> pb.AuditReport:
        """Wait for an audit to end, for as long as that takes while a worker is alive.

        Args:
            audit_id: The id that `submit_audit` returned.
            out: A local folder in which to write report.html, report.json and reviews.parquet.
            csv: A local file in which to write the rows as CSV.
            progress: Called now and then with the number of targets done and their total.

        Returns:
            The audit's report.

        Raises:
            NotFoundError: There is no such audit, or it has expired.
            AuditAbortedError: The audit was cancelled, or it failed.
            DeadlineError: No worker has been alive for `timeout` seconds. The audit stays queued.
            InputError: `out` or `csv` cannot be written.
        """
        if out is None and csv is None:
            return self._poll_for_report(audit_id, progress)
        from graphexp.outputs.audit_folder import prepare_outputs, save_audit

        prepare_outputs(out, csv)
        report = self._poll_for_report(audit_id, progress)
        save_audit(report, self.audit_tables(audit_id), out, csv)
        return report

    def get_audit(self, audit_id: str, *, wait: float = 0.0) -> pb.Audit:
        """Find out where an audit stands.

        Args:
            audit_id: The id that `submit_audit` returned.
            wait: The seconds to wait for the audit to end before answering; 30 at most.

        Returns:
            The audit's state and progress, and its report once it has succeeded.

        Raises:
            NotFoundError: There is no such audit, or it has expired.
        """
        request = pb.GetAuditRequest(audit_id=audit_id, wait_seconds=wait)
        return self._call(self._stub.GetAudit, request, extra_seconds=wait).audit

    def list_audits(self) -> Iterator[pb.Audit]:
        """List the audits that the service holds.

        Returns:
            An iterator over the audits, newest first, without their reports.
        """
        request = pb.ListAuditsRequest()
        while True:
            page = self._call(self._stub.ListAudits, request)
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
            NotFoundError: There is no such audit, or it has expired.
        """
        return self._call(self._stub.CancelAudit, pb.CancelAuditRequest(audit_id=audit_id)).audit

    def audit_rows(self, audit_id: str, *, cursor: int = 0) -> Iterator[pb.AuditRow]:
        """Read an audit's rows, which may begin while the audit is still running.

        Args:
            audit_id: The id that `submit_audit` returned.
            cursor: The number of rows to skip, such as those that an earlier call has read.

        Returns:
            An iterator that gives each row, in order, as soon as it is ready.

        Raises:
            NotFoundError: There is no such audit, or it has expired.
            AuditAbortedError: The audit was cancelled, or it failed.
            InputError: `cursor` is past the audit's last row.
        """
        request = pb.StreamAuditResultsRequest(audit_id=audit_id, cursor=cursor)
        for response in self._stream_results(request):
            yield from response.rows

    def audit_tables(self, audit_id: str, *, cursor: int = 0) -> Iterator["pl.DataFrame"]:
        """Read an audit's rows as polars frames, which is much faster than `audit_rows`.

        Args:
            audit_id: The id that `submit_audit` returned.
            cursor: The number of rows to skip, such as those that an earlier call has read.

        Returns:
            An iterator over frames of consecutive rows, with the columns of reviews.parquet.

        Raises:
            GraphExpError: Any error of `audit_rows`.
        """
        import polars as pl

        request = pb.StreamAuditResultsRequest(audit_id=audit_id, cursor=cursor, arrow=True)
        responses = self._stream_results(request)
        return (pl.read_ipc_stream(io.BytesIO(response.arrow)) for response in responses)

    def _poll_for_report(
        self, audit_id: str, progress: Callable[[int, int], None] | None
    ) -> pb.AuditReport:
        poll_seconds = _PROGRESS_POLL_SECONDS if progress else _POLL_SECONDS
        worker_seen_at = time.monotonic()
        while True:
            audit = self.get_audit(audit_id, wait=poll_seconds)
            if progress:
                progress(audit.completed, audit.targets)
            if audit.state == pb.AUDIT_STATE_SUCCEEDED:
                return audit.report
            if audit.expires_at:  # Only an audit that has ended has a time of expiry.
                raise AuditAbortedError(audit.error or f"Audit {audit_id} was cancelled.")
            if audit.live_workers:
                worker_seen_at = time.monotonic()
            if time.monotonic() - worker_seen_at > self._timeout:
                raise DeadlineError(
                    f"No worker is alive, so audit {audit_id} stays queued. Start one, then "
                    f"fetch the report with `graphexp audits get {audit_id}`."
                )

    def _stream_results(
        self, request: pb.StreamAuditResultsRequest
    ) -> Iterator[pb.StreamAuditResultsResponse]:
        """Yield an audit's results. If the stream breaks, resume it at the latest cursor."""
        failing_since = None
        while True:
            started_at = time.monotonic()
            responses = self._stub.StreamAuditResults(request, metadata=self._metadata)
            try:
                for response in responses:
                    failing_since = None
                    self._retry.has_reached_service = True
                    request.cursor = response.cursor
                    yield response
                return
            except grpc.RpcError as error:
                was_connected = time.monotonic() - started_at > _CONNECTED_STREAM_SECONDS
                if was_connected:
                    failing_since = None
                failing_since = self._retry.wait_or_raise(error, failing_since)
                if was_connected:
                    self.get_audit(request.audit_id)  # Raises if the service stays unavailable.
            finally:
                responses.cancel()

    def _call(self, method: Any, request: Any, extra_seconds: float = 0.0) -> Any:
        """Call a method of the stub, and repeat the call while the service is unavailable."""
        failing_since = None
        while True:
            try:
                response = method(
                    request, timeout=self._timeout + extra_seconds, metadata=self._metadata
                )
            except grpc.RpcError as error:
                failing_since = self._retry.wait_or_raise(error, failing_since)
            else:
                self._retry.has_reached_service = True
                return response


def _option_fields(
    kind: str | None, threshold: float | None, search: SearchKeywords
) -> dict[str, Any]:
    """Check the options of an explanation, and return them as the keywords of a request."""
    if threshold is not None:
        check_probability("threshold", threshold)
    options = SearchOptions(**search).to_proto() if search else None
    return {"kind": kind, "threshold": threshold, "options": options}
