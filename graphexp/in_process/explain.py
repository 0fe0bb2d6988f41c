"""Explains targets in the caller's process."""

from collections.abc import Iterable
from os import PathLike
from typing import Unpack

from graphexp.common.answers import raise_if_failed
from graphexp.common.options import FreshReview, SearchKeywords, SearchOptions, Target
from graphexp.engine.explainers import explainer_at
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb


def explain(
    snapshot: Snapshot | str | PathLike[str],
    ids: Target | Iterable[Target],
    *,
    kind: str | None = None,
    threshold: float | None = None,
    at: int | None = None,
    link_key: bytes | str | None = None,
    **options: Unpack[SearchKeywords],
) -> list[pb.Explanation]:
    """Explain nodes, or fresh reviews, in this process.

    Args:
        snapshot: An open snapshot, or the folder of a snapshot or of a store. A store that has been
            live answers with all the events in its ledger.
        ids: What to explain: an id, a `FreshReview`, or any number of either.
        kind: "reviewer", "product" or a kind of link, if the ids are not those of reviews.
        threshold: The spam belief from which a review is flagged. The default is the snapshot's,
            which flags the top tenth of its reviews.
        at: A position of the live graph, to give again the answers that were served then.
            `snapshot` must be the folder of its store.
        link_key: The key that the snapshot's links were hashed with, to name links by their plain
            values. By default, that in the file which GRAPHEXP_LINK_KEY_FILE names.
        **options: The search options `method`, `size`, `beam`, `prune`, `variant`, `tolerance` and
            `budget`, which docs/api.md describes.

    Returns:
        One explanation per target, in the order given. It is a list even for a single id.

    Raises:
        InputError: An option is wrong, or a fresh review is given outside a review network.
        NotFoundError: The snapshot lacks one of the ids. The message names the first such id.
        PositionError: The store has not archived the position `at`, or no longer keeps it.
        SnapshotError: The snapshot is missing, damaged or too new.
    """
    targets = [ids] if isinstance(ids, str | FreshReview) else ids
    explanations = explainer_at(snapshot, at, link_key).explain_each(
        targets, SearchOptions(**options), kind=kind, threshold=threshold
    )
    return [raise_if_failed(explanation) for explanation in explanations]
