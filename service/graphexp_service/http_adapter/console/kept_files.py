"""Downloads of what the service keeps: an audit's report and rows, and a sample."""

import asyncio
from contextlib import aclosing

import polars as pl
from starlette.responses import Response

from graphexp.engine.audit.targets.own_columns import SCORE
from graphexp.errors import InputError
from graphexp.outputs.report_files import REPORT_FORMS
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import auditing, review_tables
from graphexp_service.core.audit_catalogue import require_rows
from graphexp_service.core.audit_rows import stream_audit_results
from graphexp_service.core.review_tables import Parts
from graphexp_service.core.samples import labelling
from graphexp_service.http_adapter.console import downloads, sample_files
from graphexp_service.http_adapter.console.audits import record_in
from graphexp_service.http_adapter.console.downloads import Table, headers_of_file
from graphexp_service.http_adapter.console.visit import Visit


async def report(extension: str, visit: Visit) -> Response:
    record = await record_in(visit)
    found = await auditing.report_of(visit.backend, record)
    text = await asyncio.to_thread(REPORT_FORMS[extension], found)
    return Response(text, headers=headers_of_file(f"audit-{record.id}", extension))


async def rows(form: str, visit: Visit) -> Response:
    backend, record = visit.backend, require_rows(await record_in(visit))
    if record.state != "SUCCEEDED":
        raise InputError(f"Audit {record.id} lacks rows. Wait for it, or start another.")
    request = pb.StreamAuditResultsRequest(audit_id=record.id, arrow=True, own_columns=True)

    async def parts() -> Parts:
        async with aclosing(stream_audit_results(backend, request, visit.call)) as responses:
            async for response in responses:
                yield await asyncio.to_thread(pl.read_ipc_stream, response.arrow)

    snapshot = await asyncio.to_thread(backend.snapshots.get, record.snapshot_id)
    allowed_parts = downloads.while_allowed(visit, parts())
    table = Table(f"audit-{record.id}", record.targets, allowed_parts, snapshot)
    return await downloads.send(visit, table, form)


async def sample_result(visit: Visit) -> Response:
    sample = await labelling.get_sample(visit.backend, visit.path_part("sample_id"))
    text = await asyncio.to_thread(sample_files.result_json, sample)
    return Response(text, headers=headers_of_file(f"sample-{sample.id}", "json"))


async def sample_answers(form: str, visit: Visit) -> Response:
    sample = await labelling.get_sample(visit.backend, visit.path_part("sample_id"))

    async def parts() -> Parts:
        answers = await asyncio.to_thread(sample_files.answers_table, sample)
        answers = await review_tables.with_own_columns(visit.backend, answers)
        if SCORE in answers:  # It would tell the verdict of a review that is still to be labelled.
            answers = answers.with_columns(pl.when(pl.col("label").is_not_null()).then(SCORE))
        yield answers

    table = Table(f"sample-{sample.id}", len(sample.items), parts(), visit.backend.snapshot)
    return await downloads.send(visit, table, form)
