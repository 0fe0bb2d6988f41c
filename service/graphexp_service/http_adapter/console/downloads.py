"""The files that the console offers: an audit's report and rows, and a sample's answers and result.

An audit's rows are sent part by part, so the service never holds them all.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing

import polars as pl
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from graphexp.engine.snapshot import Snapshot
from graphexp.errors import GraphExpError, InputError
from graphexp.outputs.report_files import REPORT_FORMS, download_name
from graphexp.outputs.row_files import for_spreadsheets
from graphexp.runtime.daemon.logs import log
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import auditing
from graphexp_service.core.audit_catalogue import require_rows
from graphexp_service.core.audit_rows import stream_audit_results
from graphexp_service.core.samples import labelling
from graphexp_service.http_adapter.console.audits import record_in
from graphexp_service.http_adapter.console.sample_files import SAMPLE_FORMS
from graphexp_service.http_adapter.console.visit import Visit

_LAST_ASCII = 127
_MEDIA_TYPES = {"csv": "text/csv", "html": "text/html", "json": "application/json"}


async def report(extension: str, visit: Visit) -> Response:
    record = await record_in(visit)
    found = await auditing.report_of(visit.backend, record)
    text = await asyncio.to_thread(REPORT_FORMS[extension], found)
    return Response(text, headers=_headers_of_file(download_name(record.id, extension)))


async def sample(extension: str, visit: Visit) -> Response:
    found = await labelling.get_sample(visit.backend, visit.path_part("sample_id"))
    text = await asyncio.to_thread(SAMPLE_FORMS[extension], found)
    return Response(text, headers=_headers_of_file(f"sample-{found.id}.{extension}"))


async def rows(visit: Visit) -> Response:
    backend, record = visit.backend, require_rows(await record_in(visit))
    if record.state != "SUCCEEDED":
        raise InputError(f"Audit {record.id} lacks rows. Wait for it, or start another.")
    needs_mark = await asyncio.to_thread(
        lambda: _may_have_other_text(backend.snapshots.get(record.snapshot_id))
    )
    parts = _csv_parts(visit, record.id, needs_mark=needs_mark)
    first_part = await anext(parts)  # A failure here can still be shown as a page.
    return _Download(first_part, parts, download_name(record.id, "csv"))


def _headers_of_file(name: str) -> dict[str, str]:
    return {
        "content-disposition": f'attachment; filename="{name}"',
        "content-type": f"{_MEDIA_TYPES[name.rpartition('.')[2]]}; charset=utf-8",
    }


class _Download(StreamingResponse):
    def __init__(self, first_part: bytes, parts: AsyncGenerator[bytes, None], name: str) -> None:
        async def all_parts() -> AsyncGenerator[bytes, None]:
            yield first_part
            async for part in parts:
                yield part

        super().__init__(all_parts(), headers=_headers_of_file(name))
        self._parts = parts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with aclosing(self._parts):  # This frees the stream's place if the browser leaves.
            try:
                await super().__call__(scope, receive, send)
            except GraphExpError as error:
                # The response is left without its end, so the browser reports a failed download.
                log(logging.WARNING, "download failed", reason=str(error))


async def _csv_parts(
    visit: Visit, audit_id: str, *, needs_mark: bool
) -> AsyncGenerator[bytes, None]:
    request, is_first = pb.StreamAuditResultsRequest(audit_id=audit_id, arrow=True), True

    def as_csv(arrow: bytes) -> bytes:
        table = for_spreadsheets(pl.read_ipc_stream(arrow))
        text = table.write_csv(include_header=is_first, include_bom=is_first and needs_mark)
        return text.encode()

    async with aclosing(stream_audit_results(visit.backend, request, visit.call)) as responses:
        async for response in responses:
            visit.caller.check("StreamAuditResults")
            yield await asyncio.to_thread(as_csv, response.arrow)
            is_first = False


def _may_have_other_text(snapshot: Snapshot) -> bool:
    """Excel reads such text only after a byte-order mark, which trips plainer readers."""
    has_plain_classes = all(name.isascii() for name in snapshot.classes)
    return not has_plain_classes or bool(snapshot.arrays["id_bytes"].max() > _LAST_ASCII)
