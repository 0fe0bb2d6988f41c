"""StreamAuditResults: an audit's rows in order, chunk by chunk as the workers store them."""

import asyncio
import io
import time
from collections.abc import AsyncGenerator, Iterator

import polars as pl

from graphexp.engine.audit.targets.appended_columns import Appender, appended_columns
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.audit.targets.rows import row_messages, rows_of
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.errors import AuditAbortedError, InputError
from graphexp.runtime.job_queue.audits.audit_chunks import AuditChunks
from graphexp.runtime.job_queue.audits.audit_record import AuditRecord
from graphexp.runtime.job_queue.audits.audit_store import lost_part_error
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.audit_catalogue import require_rows
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.polling import pause_before_next_look

_MAX_RESPONSE_BYTES = 2 << 20  # Under the 4 MiB that a gRPC client accepts by default.
_IDS_BESIDE_THE_TREE = 3  # A row also names its review, reviewer and product.
_OTHER_BYTES_PER_ID = 40
_BYTES_PER_CELL = 16


async def stream_audit_results(
    backend: Backend, request: pb.StreamAuditResultsRequest, _call: Call
) -> AsyncGenerator[pb.StreamAuditResultsResponse, None]:
    """Close the generator if the caller goes away."""
    if request.own_columns and not request.arrow:
        raise InputError("A row's message has no room for own_columns. Set arrow too.")
    with backend.open_streams.holding():
        record = await _once_planned(backend, request.audit_id)
        cursor = request.cursor
        if cursor > record.targets:
            raise InputError(f"cursor is {cursor:,}, but the audit has {record.targets:,} rows.")
        snapshot = await asyncio.to_thread(backend.snapshots.get, record.snapshot_id)
        flagging = Flagging(snapshot, record.options, record.threshold)
        wanted = appended_columns(snapshot, record.options.by) if request.own_columns else []
        appender = Appender(snapshot, wanted)
        while True:
            trees = await _rest_of_chunk(backend, record, cursor)
            responses = _responses(flagging, appender, record, trees, cursor, arrow=request.arrow)
            # Each is encoded in a thread, so that other calls go on meanwhile.
            while response := await asyncio.to_thread(next, responses, None):
                yield response
            cursor += len(trees.sizes)
            if cursor == record.targets:
                return


async def _once_planned(backend: Backend, audit_id: str) -> AuditRecord:
    """An audit of the live graph has no snapshot and no targets until a worker has pinned it."""
    started = time.monotonic()
    while True:
        record = await backend.with_catalogue(lambda audits: audits.get(audit_id))
        if not record.is_pinning:
            return require_rows(record)
        if not record.is_open:
            raise _aborted_error(record)
        backend.refuse_if_draining()
        await pause_before_next_look(started)


async def _rest_of_chunk(backend: Backend, record: AuditRecord, cursor: int) -> BestTrees:
    """The trees from the cursor to the end of its chunk, once a worker has stored them."""
    if cursor == record.targets:
        return BestTrees.blank(0, record.options.search.size)
    chunk, rows_to_skip = divmod(cursor, record.chunk_size)
    started = time.monotonic()
    while True:
        backend.refuse_if_draining()
        # The state is read first. Otherwise the audit could store this chunk and end between the
        # two reads, and the chunk would seem lost.
        current, result = await backend.with_audits(
            lambda store: (store.find(record.id), store.result_of(record, chunk))
        )
        if result is not None:
            chunks = AuditChunks(record, backend.snapshots.path)
            trees = await asyncio.to_thread(chunks.trees_of, chunk, result)
            return trees.part(slice(rows_to_skip, None))
        if current is None or current.state == "SUCCEEDED":
            raise lost_part_error()
        if not current.is_open:
            raise _aborted_error(current)
        await pause_before_next_look(started)


def _aborted_error(record: AuditRecord) -> AuditAbortedError:
    cancelled = f"Audit {record.id} was cancelled; submit it again for all its rows."
    return AuditAbortedError(record.error or cancelled)


def _responses(
    flagging: Flagging,
    appender: Appender,
    record: AuditRecord,
    trees: BestTrees,
    cursor: int,
    *,
    arrow: bool,
) -> Iterator[pb.StreamAuditResultsResponse]:
    """The trees as rows. There is always a response, so that an empty audit shows its columns."""
    rows = rows_of(flagging, trees)
    rows = appender.to_nodes(rows, trees.nodes[:, 0])
    ids_per_row = record.options.search.size + _IDS_BESIDE_THE_TREE
    bytes_per_id = flagging.snapshot.index.longest(trees.nodes.ravel()) + _OTHER_BYTES_PER_ID
    longest_cells = rows.select(pl.col(pl.String).str.len_bytes().max().fill_null(0)).row(0)
    bytes_per_row = ids_per_row * bytes_per_id + sum(longest_cells) + _BYTES_PER_CELL * rows.width
    rows_per_response = max(_MAX_RESPONSE_BYTES // bytes_per_row, 1)
    for start in range(0, max(len(rows), 1), rows_per_response):
        part = rows.slice(start, rows_per_response)
        response = pb.StreamAuditResultsResponse(cursor=cursor + start + len(part))
        if arrow:
            buffer = io.BytesIO()
            part.write_ipc_stream(buffer, compression="lz4")
            response.arrow = buffer.getvalue()
        else:
            response.rows.extend(row_messages(part))
        yield response
