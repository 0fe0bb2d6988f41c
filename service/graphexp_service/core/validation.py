"""Checks what an explain request asks for, before any of it is queued."""

from functools import lru_cache

from graphexp.common.options import (
    MAX_ID_BYTES,
    FreshReview,
    SearchOptions,
    Target,
    check_probability,
)
from graphexp.errors import InputError
from graphexp.runtime.job_queue.jobs.explain_jobs import Question
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend

_DEFAULT_OPTIONS = SearchOptions.from_proto(pb.SearchOptions())


def question_of(request: pb.ExplainRequest | pb.ExplainStreamRequest, backend: Backend) -> Question:
    snapshot = backend.snapshot
    options = _DEFAULT_OPTIONS
    if request.HasField("options"):
        request.options.DiscardUnknownFields()  # They could fill the cache of parsed options.
        options = _parse_options(request.options.SerializeToString())
        backend.limits.check_budget(options)
    kind = request.kind
    if kind:
        snapshot.nodes_of(kind)  # Raises for an unknown kind.
    threshold = None
    if request.HasField("threshold"):
        threshold = request.threshold
        check_probability("threshold", threshold)
    return Question(snapshot.id, options, kind, threshold, live=backend.live is not None)


def target_of(request: pb.ExplainRequest | pb.ExplainItem) -> Target:
    target_id = request.target_id
    if 0 < len(target_id) <= MAX_ID_BYTES:
        return target_id
    if request.HasField("fresh_review"):
        return FreshReview.from_proto(request.fresh_review)
    raise InputError(f"Give a target_id of 1 to {MAX_ID_BYTES} bytes, or a fresh_review.")


@lru_cache(maxsize=256)
def _parse_options(serialised: bytes) -> SearchOptions:
    return SearchOptions.from_proto(pb.SearchOptions.FromString(serialised))
