"""Answers a question about some targets, on the live graph or the snapshot that it names."""

import logging
from collections.abc import Sequence
from functools import partial

from graphexp.common.options import Target
from graphexp.engine.campaigns.records import Records
from graphexp.engine.explainers import Explainer, LiveExplainer
from graphexp.errors import GraphExpError, SnapshotError, UnavailableError
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.daemon.logs import log, log_crash
from graphexp.runtime.job_queue.connection.keys import Queue
from graphexp.runtime.job_queue.jobs.explain_jobs import Question
from graphexp.runtime.job_queue.jobs.replies import Answer
from graphexp_worker import metrics
from graphexp_worker.live.shared import SharedGraph
from graphexp_worker.lookups import look_up
from graphexp_worker.outcome import Outcome

_LOG_PATIENCE_SECONDS = 5  # After this the caller asks again, and may reach another worker.


class Answerer:
    def __init__(self, snapshots: SnapshotFollower, live: SharedGraph, records: Records) -> None:
        self._snapshots, self._records = snapshots, records
        self._live = live
        self._explainers: dict[str, Explainer] = {}

    def lacks_graph_for(self, question: Question) -> bool:
        if question.live:
            return self._live.graph is None
        try:
            self._explainer_for(question.snapshot_id)
        except Exception:  # If no other worker has it, `answer` meets this again and logs it.
            return True
        return False

    def answer(
        self, question: Question, targets: Sequence[Target], request_id: str, min_position: int
    ) -> Sequence[Answer]:
        """An explanation or an error for each target. A failure is logged under `request_id`."""
        try:
            if not question.live:
                return _ask(self._explainer_for(question.snapshot_id), question, targets)
            with self._live.explaining(min_position, _LOG_PATIENCE_SECONDS) as explainer:
                return _ask(explainer, question, targets)
        except UnavailableError as error:
            log(logging.WARNING, "behind the log", position=min_position, request_id=request_id)
            failure: GraphExpError = error
        except SnapshotError as error:  # Another worker may have it, so the caller should retry.
            log(logging.ERROR, "snapshot missing", reason=str(error), request_id=request_id)
            failure = UnavailableError(
                f"A worker cannot open snapshot {question.snapshot_id}. "
                "Give all workers the same --snapshot."
            )
        except Exception:
            log_crash("explain crashed", request_id=request_id)
            failure = GraphExpError(f"A worker failed; its log has more under {request_id}.")
        metrics.JOBS[Queue.EXPLAIN, Outcome.FAILED].inc()
        return [failure] * len(targets)

    def _explainer_for(self, snapshot_id: str) -> Explainer:
        if snapshot_id not in self._explainers:
            snapshot = self._snapshots.get(snapshot_id)
            # An explainer would keep its snapshot mapped after the follower has let that go.
            for closed_id in self._explainers.keys() - self._snapshots.open_ids():
                del self._explainers[closed_id]
            observe_distances = partial(metrics.DISTANCES.observe, Queue.EXPLAIN)
            self._explainers[snapshot_id] = Explainer(snapshot, observe_distances, self._records)
        return self._explainers[snapshot_id]


def _ask(
    explainer: Explainer | LiveExplainer, question: Question, targets: Sequence[Target]
) -> Sequence[Answer]:
    if question.lookup:
        return [look_up(question.lookup, explainer, str(target)) for target in targets]
    options, threshold = question.options, question.threshold
    return explainer.answer(targets, options, kind=question.kind, threshold=threshold)
