"""Explanations in this process."""

from collections.abc import Iterable
from os import PathLike
from typing import Unpack

from graphexp.common.answers import checked
from graphexp.common.options import FreshReview, SearchKeywords, SearchOptions, Target
from graphexp.engine.search import explain_each
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.read import as_snapshot
from graphexp.v1 import audit_pb2 as pb


def explain(
    snapshot: Snapshot | str | PathLike[str],
    ids: Target | Iterable[Target],
    *,
    kind: str | None = None,
    threshold: float | None = None,
    **options: Unpack[SearchKeywords],
) -> list[pb.Explanation]:
    """Explain nodes, or fresh reviews, in this process. Raises for the first unknown id.

    `kind` picks reviewers or products in place of reviews. `threshold` sets the spam belief that
    verdicts use, in place of the snapshot's. The other keywords are the search options.
    """
    targets = [ids] if isinstance(ids, str | FreshReview) else ids
    each = explain_each(
        as_snapshot(snapshot), targets, SearchOptions(**options), kind=kind, threshold=threshold
    )
    return [checked(explanation) for explanation in each]
