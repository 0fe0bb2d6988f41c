"""The list of a graph's detectors, as far as its store can tell."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

from graphexp.common.options import MAX_COLUMNS
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.review_rows import stored_numeric_columns
from graphexp.engine.live.served_detectors import name_in_manifest, served_name
from graphexp.engine.shadows.copies import name_clash
from graphexp.engine.shadows.index import Shadow, Shadows
from graphexp.engine.shadows.scored_counts import scored_counts
from graphexp.engine.snapshot import Snapshot, store
from graphexp.errors import GraphExpError, NotFoundError
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb

_MOST_NAME_BYTES = 1024  # Of an event's columns together. The rest of it is for its ids and links.


class Progress(NamedTuple):
    """Where a shadow's process stands."""

    position: int = 0
    problem: str = ""


def list_detectors(
    root: Location, serving: Snapshot, progress: Mapping[str, Progress] | None = None
) -> pb.ListDetectorsResponse:
    """`progress` is by each shadow's id. Without it, the saved histories tell how far they are."""
    listed = pb.ListDetectorsResponse(position=max(Ledger(root).last_position(), serving.position))
    listed.detectors.add(name=served_name(serving), role="serving")
    shadows, scored = Shadows(root), scored_counts(root, serving)
    index = shadows.read()
    for shadow in index.beside(serving):
        if progress is None:
            reached = Progress(shadows.history_of(shadow).position)
        else:
            reached = progress.get(shadow.id, Progress())
        entry = listed.detectors.add()
        entry.CopyFrom(shadow_entry(shadow, listed.position))
        entry.position = max(reached.position, entry.since)
        entry.problem = name_clash(shadow.name) if shadow.name in scored else reached.problem
        if (promotion := index.promotion) and promotion.name == shadow.name:
            entry.is_being_promoted = promotion.is_open or shadow.since is None
            if promotion.problem:
                entry.problem = f"Its promotion failed. {promotion.problem}"
    for name, count in scored.items():
        listed.detectors.add(name=name, role="scored", scored=count)
    if store.is_store(root):
        with suppress(NotFoundError):
            listed.rollback_snapshot_id = earlier = store.previous(root)
            listed.rollback_detector = name_in_manifest(store.manifest_of(root, earlier))
    return listed


def event_columns(root: Location, serving: Snapshot) -> pb.EventColumns:
    """The spare ones are sent too, so that adding a shadow changes no event and no snapshot."""
    detectors = [serving.detector]
    with suppress(GraphExpError):  # No fault of the shadows may stop an ingest.
        detectors += [shadow.detector for shadow in Shadows(root).read().beside(serving)]
    priors = [detector.prior for detector in detectors]
    used = list(dict.fromkeys(name for prior in priors if prior for name in prior.columns))
    stored = stored_numeric_columns(serving) if serving.is_review_network else []
    names = list(dict.fromkeys([*used, *stored]))[:MAX_COLUMNS]
    sizes = accumulate(len(name.encode()) for name in names)
    fitting = sum(size <= _MOST_NAME_BYTES for size in sizes)
    return pb.EventColumns(used=names[: len(used)], spare=names[len(used) : fitting])


def shadow_entry(shadow: Shadow, now: int = 0) -> pb.ListedDetector:
    since = now if shadow.since is None else shadow.since
    return pb.ListedDetector(
        id=shadow.id, name=shadow.name, role="shadow", since=since, position=since
    )
