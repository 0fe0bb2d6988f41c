"""An audit in this process."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Unpack

from graphexp.common.options import AuditOptions, SearchKeywords, SearchOptions
from graphexp.engine.auditing.plan import Plan, chunk_size, plan_audit
from graphexp.engine.auditing.report import build_report
from graphexp.engine.auditing.rows import rows_of
from graphexp.engine.model.best_trees import BestTrees, concatenate
from graphexp.engine.search import best_trees
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.read import as_snapshot
from graphexp.errors import InputError
from graphexp.outputs.audit_folder import PathLike, prepare_outputs, save_audit
from graphexp.v1 import audit_pb2 as pb

Progress = Callable[[int, int], None]


def run_audit(
    snapshot: Snapshot | PathLike,
    *,
    threshold: float | None = None,
    top: float | None = None,
    ids: Sequence[str] | None = None,
    flagged_only: bool = False,
    by: Sequence[str] = (),
    out: PathLike | None = None,
    csv: PathLike | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **search: Unpack[SearchKeywords],
) -> pb.AuditReport:
    """Explain every review, or those chosen, and report whom the detector gets wrong.

    `out` is a folder for the report and the rows, `csv` a file for the rows. `progress` is called
    with the number of targets done and their total. The other keywords are the search options.
    """
    options = AuditOptions(
        search=SearchOptions(**search),
        threshold=threshold,
        top=top,
        ids=ids,
        flagged_only=flagged_only,
        by=by,
    )
    plan = plan_audit(as_snapshot(snapshot), options)
    prepare_outputs(out, csv)
    trees = search_all(plan, threads, progress)
    report = build_report(plan, trees, from_ids=ids is not None)
    if out is not None or csv is not None:
        save_audit(report, [rows_of(plan.snapshot, plan.threshold, trees)], out, csv)
    return report


def search_all(plan: Plan, threads: int | None, progress: Progress | None = None) -> BestTrees:
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; give 1 or more.")
    search, targets = plan.options.search, plan.targets
    step, parts = chunk_size(plan.snapshot, search), []
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        chunks = (targets[start : start + step] for start in range(0, len(targets), step))
        try:
            for part in pool.map(lambda chunk: best_trees(plan.snapshot, chunk, search), chunks):
                parts.append(part)
                if progress:
                    progress(min(len(parts) * step, len(targets)), len(targets))
        finally:
            pool.shutdown(cancel_futures=True)
    return concatenate(parts, search.size)
