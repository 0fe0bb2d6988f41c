"""Checks what an explain request asks for, before any of it is queued."""

from functools import lru_cache

from graphexp.common.options import (
    MAX_ID_BYTES,
    FreshReview,
    SearchOptions,
    Target,
    check_probability,
)
from graphexp.engine.snapshot.link_keys import with_link_ids
from graphexp.errors import InputError
from graphexp.runtime.job_queue.jobs.explain_jobs import Question
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend

_DEFAULT_OPTIONS = SearchOptions.from_proto(pb.SearchOptions())


def question_of(
    request: pb.ExplainRequest | pb.ExplainStreamRequest | pb.ScreenRequest, backend: Backend
) -> Question:
    snapshot = backend.snapshot
    options = _DEFAULT_OPTIONS
    if request.HasField("options"):
        request.options.DiscardUnknownFields()  # They could fill the cache of parsed options.
        options = _parse_options(request.options.SerializeToString())
        backend.limits.check_budget(options)
    kind = "" if isinstance(request, pb.ScreenRequest) else request.kind
    if kind:
        snapshot.nodes_of(kind)  # Raises for an unknown kind.
    threshold = None
    if request.HasField("threshold"):
        threshold = request.threshold
        check_probability("threshold", threshold)
    return Question(snapshot.id, options, kind, threshold, live=backend.live is not None)


def target_of(request: pb.ExplainRequest | pb.ExplainItem, kind: str, backend: Backend) -> Target:
    """If the graph's links are hashed, so are the target's, before they go into the queue."""
    return with_link_ids(_as_sent(request), kind, backend.snapshot, backend.link_key)


def _as_sent(request: pb.ExplainRequest | pb.ExplainItem) -> Target:
    target_id = request.target_id
    if 0 < len(target_id) <= MAX_ID_BYTES:
        return target_id
    if request.HasField("fresh_review"):
        return FreshReview.from_proto(request.fresh_review)
    raise InputError(f"Give a target_id of 1 to {MAX_ID_BYTES} bytes, or a fresh_review.")


@lru_cache(maxsize=256)
def _parse_options(serialised: bytes) -> SearchOptions:
    return SearchOptions.from_proto(pb.SearchOptions.FromString(serialised))
