"""The typed client of the gRPC service."""

import io
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import grpc

from graphexp.client.channel import File, open_channel
from graphexp.client.retry import Retry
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

_HELD_SECONDS = 1.0


class Client:
    """Calls a service at "host:port". Safe to share between threads.

    Each call may take `timeout` seconds, and is repeated for up to `retry_for` seconds while the
    service is unavailable. `tls` trusts the system's authorities and `ca` a given one; `cert` and
    `key` are for mutual TLS. `request_id` marks the calls in the service's and the workers' logs.
    Failures raise a `GraphExpError`.
    """

    def __init__(
        self,
        address: str,
        *,
        token: str | None = None,
        tls: bool = False,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
        timeout: float = 30.0,
        retry_for: float = 30.0,
        request_id: str | None = None,
    ) -> None:
        metadata = {"authorization": token and f"Bearer {token}", "x-request-id": request_id}
        self._metadata = tuple((name, value) for name, value in metadata.items() if value)
        if not all(value.isascii() and value.isprintable() for _, value in self._metadata):
            raise InputError("A token or request id must be printable ASCII, on one line.")
        self._channel = open_channel(address, tls=tls, ca=ca, cert=cert, key=key)
        self._stub = AuditServiceStub(self._channel)
        self._timeout, self._retry = timeout, Retry(address, retry_for)

    def close(self) -> None:
        self._retry.closed = True
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def get_snapshot(self, snapshot_id: str = "") -> pb.SnapshotInfo:
        """Describe a snapshot; by default the current one."""
        return self._call(
            self._stub.GetSnapshot, pb.GetSnapshotRequest(snapshot_id=snapshot_id)
        ).snapshot

    def explain(
        self,
        target: Target,
        *,
        kind: str | None = None,
        threshold: float | None = None,
        **search: Unpack[SearchKeywords],
    ) -> pb.Explanation:
        """Explain one id or `FreshReview`. The keywords are those of `graphexp.explain`."""
        request = pb.ExplainRequest(**target_fields(target), **_question(kind, threshold, search))
        return self._call(self._stub.Explain, request).explanation

    def explain_stream(
        self,
        targets: Iterable[Target],
        *,
        kind: str | None = None,
        threshold: float | None = None,
        **search: Unpack[SearchKeywords],
    ) -> Iterator[pb.Explanation]:
        """One explanation per target, in order; one that fails has only `target_id` and `error`.

        `targets` may be endless. It is read from another thread, a bounded way ahead.
        """
        template = pb.ExplainStreamRequest(**_question(kind, threshold, search))
        stream = ExplainStream([targets] if isinstance(targets, str) else targets, template)
        return stream.answers(
            partial(self._stub.ExplainStream, metadata=self._metadata), self._retry
        )

    def run_audit(
        self,
        *,
        threshold: float | None = None,
        top: float | None = None,
        ids: Sequence[str] | None = None,
        flagged_only: bool = False,
        by: Sequence[str] = (),
        out: File | None = None,
        csv: File | None = None,
        progress: Callable[[int, int], None] | None = None,
        **search: Unpack[SearchKeywords],
    ) -> pb.AuditReport:
        """Submit an audit and wait for it. The keywords are those of `graphexp.run_audit`."""
        if out is not None or csv is not None:
            from graphexp.outputs.audit_folder import prepare_outputs

            prepare_outputs(out, csv)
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
        options = AuditOptions(
            search=SearchOptions(**search),
            threshold=threshold,
            top=top,
            ids=ids,
            flagged_only=flagged_only,
            by=by,
        )
        key = idempotency_key or uuid.uuid4().hex
        request = pb.SubmitAuditRequest(options=options.to_proto(), idempotency_key=key)
        return self._call(self._stub.SubmitAudit, request).audit

    def wait_for_audit(
        self,
        audit_id: str,
        *,
        out: File | None = None,
        csv: File | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> pb.AuditReport:
        """Wait for an audit's report, for as long as it takes while a worker is alive."""
        if saving := out is not None or csv is not None:
            from graphexp.outputs.audit_folder import prepare_outputs, save_audit

            prepare_outputs(out, csv)
        attended = time.monotonic()
        while True:
            audit = self.get_audit(audit_id, wait=0.2 if progress else 5.0)
            if progress:
                progress(audit.completed, audit.targets)
            if audit.state == pb.AUDIT_STATE_SUCCEEDED:
                break
            if audit.expires_at:
                raise AuditAbortedError(audit.error or f"Audit {audit_id} was cancelled.")
            attended = time.monotonic() if audit.live_workers else attended
            if time.monotonic() - attended > self._timeout:
                raise DeadlineError(
                    f"No worker is alive, so audit {audit_id} stays queued. Start one, then "
                    f"fetch the report with `graphexp audits get {audit_id}`."
                )
        if saving:
            save_audit(audit.report, self.audit_tables(audit_id), out, csv)
        return audit.report

    def get_audit(self, audit_id: str, *, wait: float = 0.0) -> pb.Audit:
        """Its progress, and its report once it has one. `wait` allows it some seconds to end."""
        request = pb.GetAuditRequest(audit_id=audit_id, wait_seconds=wait)
        return self._call(self._stub.GetAudit, request, wait).audit

    def list_audits(self) -> Iterator[pb.Audit]:
        """Newest first, without reports."""
        request = pb.ListAuditsRequest()
        while True:
            page = self._call(self._stub.ListAudits, request)
            yield from page.audits
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def cancel_audit(self, audit_id: str) -> pb.Audit:
        return self._call(self._stub.CancelAudit, pb.CancelAuditRequest(audit_id=audit_id)).audit

    def audit_rows(self, audit_id: str, *, cursor: int = 0) -> Iterator[pb.AuditRow]:
        """An audit's rows as they are ready, skipping the first `cursor`."""
        for response in self._results(
            pb.StreamAuditResultsRequest(audit_id=audit_id, cursor=cursor)
        ):
            yield from response.rows

    def audit_tables(self, audit_id: str, *, cursor: int = 0) -> Iterator["pl.DataFrame"]:
        """The same rows as data frames with the columns of reviews.parquet; much faster."""
        import polars as pl

        request = pb.StreamAuditResultsRequest(audit_id=audit_id, cursor=cursor, arrow=True)
        return (
            pl.read_ipc_stream(io.BytesIO(response.arrow)) for response in self._results(request)
        )

    def _results(
        self, request: pb.StreamAuditResultsRequest
    ) -> Iterator[pb.StreamAuditResultsResponse]:
        failing_since = None
        while True:
            attempted_at = time.monotonic()
            responses = self._stub.StreamAuditResults(request, metadata=self._metadata)
            try:
                for response in responses:
                    failing_since, self._retry.reached, request.cursor = None, True, response.cursor
                    yield response
                return
            except grpc.RpcError as error:
                # A stream that stayed open had got through, even if it had nothing to say yet.
                held = time.monotonic() - attempted_at > _HELD_SECONDS
                failing_since = self._retry.wait_or_raise(error, None if held else failing_since)
                if held:
                    self.get_audit(request.audit_id)  # Raises if the service stays unavailable.
            finally:
                responses.cancel()

    def _call(self, method: Any, request: Any, extra_seconds: float = 0.0) -> Any:
        failing_since = None
        while True:
            try:
                response = method(
                    request, timeout=self._timeout + extra_seconds, metadata=self._metadata
                )
            except grpc.RpcError as error:
                failing_since = self._retry.wait_or_raise(error, failing_since)
            else:
                self._retry.reached = True
                return response


def _question(kind: str | None, threshold: float | None, search: SearchKeywords) -> dict[str, Any]:
    if threshold is not None:
        check_probability("threshold", threshold)
    options = SearchOptions(**search).to_proto() if search else None
    return {"kind": kind, "threshold": threshold, "options": options}
