"""Sends any list of reviews whole, as CSV or as xlsx.

A list's own address gives its file if it has `&download=csv` or `&download=xlsx`.
"""

import asyncio
import logging
import re
import sys
import tempfile
from collections.abc import AsyncGenerator, Awaitable, Sequence
from contextlib import aclosing, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from graphexp.engine.audit.targets.appended_columns import may_have_other_text
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.selections import Selection, whole_selection
from graphexp.engine.graph.scratch import ScratchSpace, scratch_folder
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import GraphExpError, InputError, quoted
from graphexp.outputs import workbooks
from graphexp.outputs.row_files import csv_part, is_ascii
from graphexp.runtime.daemon.logs import log
from graphexp_service.core import review_tables
from graphexp_service.core.call import Call
from graphexp_service.core.review_tables import Parts
from graphexp_service.http_adapter.console import urls
from graphexp_service.http_adapter.console.visit import Visit

FORMS = ("csv", "xlsx")

_MEDIA_TYPES = {
    "csv": "text/csv; charset=utf-8",
    "html": "text/html; charset=utf-8",
    "json": "application/json; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
_PATIENCE_SECONDS_PER_PART = 60
_MOST_CELLS_IN_A_THREAD = 20_000  # They take about as long as starting a process does.
_SENT_BYTES = 1 << 20
_LONGEST_NAME = 80

T = TypeVar("T")
_Bytes = AsyncGenerator[bytes, None]


class Table(NamedTuple):
    """What a download holds."""

    name: str
    """Of its file, without the extension."""
    row_count: int
    parts: Parts
    snapshot: Snapshot
    """The one that its text comes from."""


def is_asked_for(visit: Visit) -> bool:
    return "download" in visit.query


async def review_list(visit: Visit, name: str, ids: Sequence[str]) -> Response:
    """Send these reviews as they are now, in the form that the address asks for.

    Only audits show the user's own columns elsewhere, so those need the right to read an audit.
    """

    def new_call() -> Call:
        visit.caller.check("Explain")
        return visit.caller.begin_call(_PATIENCE_SECONDS_PER_PART)

    own_columns = visit.caller.may("StreamAuditResults")
    parts = review_tables.of_ids(visit.backend, ids, new_call, own_columns=own_columns)
    table = Table(name, len(ids), _as_a_stream(visit, parts), visit.backend.snapshot)
    return await send(visit, table, _form_in(visit))


async def audited_reviews(visit: Visit, name: str, plan: Plan, selection: Selection) -> Response:
    form, order = _form_in(visit), urls.order_in(visit.query)
    targets = await asyncio.to_thread(whole_selection, plan, selection, order)
    parts = while_allowed(visit, _as_a_stream(visit, review_tables.of_targets(plan, targets)))
    return await send(visit, Table(name, len(targets), parts, plan.snapshot), form)


async def while_allowed(visit: Visit, parts: Parts) -> Parts:
    """An audit's rows stop if the caller loses the right to them."""
    async with aclosing(parts):
        async for part in parts:
            visit.caller.check("StreamAuditResults")
            yield part


async def send(visit: Visit, table: Table, form: str) -> Response:
    if form == "xlsx":
        workbooks.check_fits_a_sheet(table.row_count, "Download them as CSV, or a shorter list.")
    content = _as_xlsx(visit, table) if form == "xlsx" else _as_csv(table)
    first_bytes = await unless_caller_leaves(visit, anext(content))  # A failure can be a page.
    return _Download(first_bytes, content, headers_of_file(table.name, form))


def headers_of_file(name: str, extension: str) -> dict[str, str]:
    plain_name = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:_LONGEST_NAME]
    return {
        "content-disposition": f'attachment; filename="{plain_name}.{extension}"',
        "content-type": _MEDIA_TYPES[extension],
    }


def _form_in(visit: Visit) -> str:
    form = visit.query.get("download", "")
    if form not in FORMS:
        raise InputError(f"A list cannot be downloaded as {quoted(form)}; choose csv or xlsx.")
    return form


async def _as_a_stream(visit: Visit, parts: Parts) -> Parts:
    with visit.backend.open_streams.holding():
        async with aclosing(parts):
            async for part in parts:
                yield part


async def unless_caller_leaves(visit: Visit, work: Awaitable[T]) -> T:
    """A workbook or an appeal that nobody waits for is not made to its end."""

    async def leave() -> None:
        while (await visit.request.receive())["type"] != "http.disconnect":
            pass

    making, leaving = asyncio.ensure_future(work), asyncio.ensure_future(leave())
    try:
        await asyncio.wait([making, leaving], return_when=asyncio.FIRST_COMPLETED)
        if not making.done():
            raise InputError("The request was broken off. Ask for it again.")
        return making.result()
    finally:
        making.cancel()
        leaving.cancel()


class _Download(StreamingResponse):
    def __init__(self, first_bytes: bytes, rest: _Bytes, headers: dict[str, str]) -> None:
        async def content() -> _Bytes:
            yield first_bytes
            async for some in rest:
                yield some

        super().__init__(content(), headers=headers)
        self._rest = rest

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with aclosing(self._rest):  # This frees the stream's place if the browser leaves.
            try:
                await super().__call__(scope, receive, send)
            except GraphExpError as error:
                # The response is left without its end, so the browser reports a failed download.
                log(logging.WARNING, "download failed", reason=str(error))


async def _as_csv(table: Table) -> _Bytes:
    """The service never holds more than one part."""
    async with aclosing(table.parts) as parts:
        first = await anext(parts)

        def needs_mark() -> bool:
            has_more = len(first) < table.row_count
            return not is_ascii(first) or (has_more and may_have_other_text(table.snapshot))

        yield await asyncio.to_thread(lambda: csv_part(first, header=True, mark=needs_mark()))
        async for part in parts:
            yield await asyncio.to_thread(csv_part, part)


async def _as_xlsx(visit: Visit, table: Table) -> _Bytes:
    """A workbook is a zip file, of which nothing can be sent until it is whole."""
    space = ScratchSpace(0, scratch_folder())
    with space.writing(), tempfile.TemporaryDirectory(dir=space.folder) as name:
        folder = Path(name)
        with visit.backend.open_workbooks.holding():
            number = cell_count = 0
            async with aclosing(table.parts) as parts:
                async for part in parts:
                    await asyncio.to_thread(workbooks.add_part, folder, number, part)
                    number, cell_count = number + 1, cell_count + part.height * part.width
            if cell_count <= _MOST_CELLS_IN_A_THREAD:
                await asyncio.to_thread(workbooks.convert, folder)
            else:
                await _convert_in_a_process(folder)
        with (folder / workbooks.CONVERTED_FILE).open("rb") as file:
            while some := await asyncio.to_thread(file.read, _SENT_BYTES):
                yield some


async def _convert_in_a_process(folder: Path) -> None:
    command = sys.executable, "-P", "-m", workbooks.__name__, folder
    quiet = asyncio.subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(*command, stdin=quiet, stderr=quiet)
    try:
        code = await process.wait()
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    if code == workbooks.CANNOT_WRITE:
        raise OSError("there is no room for the workbook")
    if code:
        raise GraphExpError("The xlsx file could not be written. Download the list as CSV.")
