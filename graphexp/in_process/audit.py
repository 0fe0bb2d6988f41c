"""Runs an audit in the caller's process."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Unpack

from graphexp.common.options import AuditOptions, SearchKeywords, SearchOptions
from graphexp.engine.auditing.plan import Plan, chunk_size, plan_audit
from graphexp.engine.auditing.report import build_report
from graphexp.engine.auditing.rows import rows_of
from graphexp.engine.model.best_trees import BestTrees, concatenate_trees
from graphexp.engine.search import best_trees
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.read import as_snapshot
from graphexp.errors import InputError
from graphexp.outputs.audit_folder import PathLike, prepare_outputs, save_audit
from graphexp.v1 import audit_pb2 as pb

Progress = Callable[[int, int], None]
"""Takes the number of targets that are done, and their total."""


def run_audit(
    snapshot: Snapshot | PathLike,
    *,
    threshold: float | None = None,
    top: float | None = None,
    ids: Sequence[str] | None = None,
    flagged_only: bool = False,
    by: Sequence[str] = (),
    positive: str | None = None,
    out: PathLike | None = None,
    csv: PathLike | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **search: Unpack[SearchKeywords],
) -> pb.AuditReport:
    """Explain every review, or those chosen, and report whom the detector gets wrong.

    In a graph that is not a review network, the audit covers the unobserved nodes, and `threshold`,
    `top` and `flagged_only` need `positive`.

    Args:
        snapshot: An open snapshot, or the folder of a snapshot or of a store.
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
        out: A folder to write report.json, reviews.parquet and report.html to. An earlier audit
            in it is replaced.
        csv: A file to write the rows to, as CSV.
        threads: The number of threads that search. The default is one per core. The result does
            not depend on it.
        progress: Called after each chunk, with the number of targets done and their total.
        **search: The search options `method`, `size`, `beam`, `prune`, `variant`, `tolerance` and
            `budget`, which docs/api.md describes.

    Returns:
        The report. The rows are only written, to `out` or `csv`; `open_audit(out)` reads them.

    Raises:
        InputError: An option is wrong, or `out` or `csv` cannot be written.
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
    )
    plan = plan_audit(as_snapshot(snapshot), options)
    prepare_outputs(out, csv)
    trees = _search_targets(plan, threads, progress)
    report = build_report(plan, trees, from_ids=ids is not None)
    if out is not None or csv is not None:
        save_audit(report, [rows_of(plan.flagging, trees)], out, csv)
    return report


def _search_targets(plan: Plan, threads: int | None, progress: Progress | None) -> BestTrees:
    """Returns the best tree of each target. Threads search the chunks side by side."""
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; give 1 or more.")
    search, targets = plan.options.search, plan.targets
    size = chunk_size(plan.snapshot, search)
    chunks = (targets[start : start + size] for start in range(0, len(targets), size))
    parts = []
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        try:
            for part in pool.map(lambda chunk: best_trees(plan.snapshot, chunk, search), chunks):
                parts.append(part)
                if progress:
                    progress(min(len(parts) * size, len(targets)), len(targets))
        finally:
            # After an error or Ctrl-C, do not wait for the chunks that have not started.
            pool.shutdown(cancel_futures=True)
    return concatenate_trees(parts, search.size)
