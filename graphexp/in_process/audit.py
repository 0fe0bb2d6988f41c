"""Runs an audit in the caller's process."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Unpack

import polars as pl

from graphexp.common.audit_options import AuditOptions
from graphexp.common.options import SearchKeywords, SearchOptions
from graphexp.common.threads import map_ahead
from graphexp.common.times import Time
from graphexp.engine.audit.blockwise import audit_space
from graphexp.engine.audit.report.assembly import build_report
from graphexp.engine.audit.targets.appended_columns import Appender, appended_columns
from graphexp.engine.audit.targets.plan import Plan, chunk_size, plan_audit
from graphexp.engine.audit.targets.rows import rows_of
from graphexp.engine.audit.targets.tree_sums import TreeSums, merge_chunks, reduce_trees
from graphexp.engine.graph import scratch
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.search import best_trees
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError
from graphexp.inputs.building.folding import snapshot_of_now
from graphexp.outputs.audit_folder import PathLike, check_row_count, prepare_outputs, save_audit
from graphexp.v1 import audit_pb2 as pb

Progress = Callable[[int, int], None]
"""Takes the number of targets that are done, and their total."""

_CHUNKS_PER_THREAD = 4  # A thread seldom waits for a slow chunk, and few results wait in memory.


def run_audit(
    snapshot: Snapshot | PathLike,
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
    out: PathLike | None = None,
    csv: PathLike | None = None,
    xlsx: PathLike | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **search: Unpack[SearchKeywords],
) -> pb.AuditReport:
    """Explain every review, or those chosen, and report whom the detector gets wrong.

    In a graph that is not a review network, the audit covers the unobserved nodes, and `threshold`,
    `top` and `flagged_only` need `positive`.

    Args:
        snapshot: An open snapshot, or the folder of a snapshot or of a store. A store that has been
            live answers with all the events in its ledger.
        threshold: The spam belief from which a review is flagged. Give this or `top`, not both.
            If the review table has a `flagged` column, that decides the verdicts, and the
            threshold is used only for the figures about the beliefs. Otherwise, if it has a
            `detector_score`, this and `top` apply to that score.
        top: The share of all the snapshot's reviews to flag, above 0 and up to 1. Reviews that tie
            at the resulting threshold are all flagged. The default is 0.1.
        ids: Audit only the reviews or nodes with these ids, each once.
        flagged_only: Audit only the flagged reviews. Such an audit has no miss rates.
        by: Columns of the review or node table to give rates by, besides the degrees.
        positive: In a graph that is not a review network, the class to look for, such as fraud.
            Without `threshold` or `top`, a node is flagged if its belief in it is above a half.
        of: The detector to audit: one that has sent scores, a shadow, "own" or "graph". By
            default "own" if the reviews have a `flagged` column or a `detector_score`.
        against: The detector to compare it with, on the same reviews; by default "graph".
        since: Audit only the reviews that were written at this time or later. Give a datetime,
            a date, ISO 8601 text or Unix seconds.
        until: Audit only those that were written before this time.
        every: "day", "week" or "month", to get the rates of each too.
        out: A folder to write report.json, reviews.parquet and report.html to. An earlier audit
            in it is replaced.
        csv: A file to write the rows to, as CSV, with the rating, the time and your own columns.
        xlsx: The same as a workbook, in which a spreadsheet alters no id.
        threads: The number of threads that search. The default is one per core. The result does
            not depend on it.
        progress: Called after each chunk, with the number of targets done and their total.
        **search: The search options `method`, `size`, `beam`, `prune`, `variant`, `tolerance` and
            `budget`, which docs/api.md describes.

    Returns:
        The report. The rows are only written, to files; `open_audit(out)` reads them.

    Raises:
        InputError: An option is wrong, a file cannot be written, or `xlsx` cannot hold the rows.
        NotFoundError: The snapshot lacks one of the `ids`.
        SnapshotError: The snapshot is missing, damaged or too new.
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
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; give 1 or more.")
    snapshot = snapshot_of_now(snapshot, (options.of, options.against))
    prepare_outputs(out, csv, xlsx)
    with audit_space(snapshot, _scratch_folder(out, csv or xlsx)):
        plan = plan_audit(snapshot, options)
        count, has_rows = len(plan.targets), (out, csv, xlsx) != (None, None, None)
        check_row_count(count, xlsx)
        trees = BestTrees.blank(count, options.search.size) if has_rows else None
        with closing(_search_chunks(plan, trees, threads, progress)) as chunks:
            sums = merge_chunks(chunks, count)
        report = build_report(plan, sums)
        if trees is not None:
            appended = appended_columns(snapshot, options.by) if csv or xlsx else []
            save_audit(report, _row_tables(plan, trees, appended), out, csv, xlsx)
    return report


def _scratch_folder(out: PathLike | None, file: PathLike | None) -> Path | None:
    """The rows go to a disk with room, whereas the folder for temporary files may be memory."""
    if out is not None:
        return Path(out)
    return None if file is None else Path(file).parent


def _search_chunks(
    plan: Plan, kept: BestTrees | None, threads: int | None, progress: Progress | None
) -> Generator[TreeSums, None, None]:
    """Yields the reduced chunks in order, and puts their trees in `kept`. Threads search them."""
    snapshot, search, targets = plan.snapshot, plan.options.search, plan.targets

    def search_chunk(rows: slice) -> TreeSums:
        trees = best_trees(snapshot, targets[rows], search)
        if kept is not None:
            kept.put(rows, trees)
        return reduce_trees(snapshot, trees)

    thread_count, done = threads or os.cpu_count() or 1, 0
    chunks = scratch.blocks(len(targets), chunk_size(snapshot, search))
    searched = map_ahead(search_chunk, chunks, threads=thread_count, each=_CHUNKS_PER_THREAD)
    with closing(searched):
        for sums in searched:
            yield sums
            done += len(sums.distances)
            if progress:
                progress(done, len(targets))


def _row_tables(plan: Plan, trees: BestTrees, appended: list[str]) -> Iterator[pl.DataFrame]:
    """Yields the rows part by part. Even without any there is a part, which shows the columns."""
    (count, size), appender = trees.nodes.shape, Appender(plan.snapshot, appended)
    for rows in scratch.blocks(max(count, 1), max(scratch.BLOCK // size, 1)):
        part = trees.part(rows)
        yield appender.to_nodes(rows_of(plan.flagging, part), part.nodes[:, 0])
