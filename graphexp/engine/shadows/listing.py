"""The list of a graph's detectors, as far as its store can tell."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import polars as pl

from graphexp.engine.graph.digests import id_digest, id_digests
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.score_tables import CELL_COLUMNS, rows_of_cells
from graphexp.engine.live.served_detectors import name_in_manifest, served_name
from graphexp.engine.shadows.copies import name_clash
from graphexp.engine.shadows.index import Shadow, Shadows
from graphexp.engine.snapshot import Snapshot, store
from graphexp.engine.snapshot.layout import SCORES_TABLE
from graphexp.errors import NotFoundError
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb

_SCORED = pl.Schema({"detector": pl.String, "review": pl.UInt64})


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


def shadow_entry(shadow: Shadow, now: int = 0) -> pb.ListedDetector:
    since = now if shadow.since is None else shadow.since
    return pb.ListedDetector(
        id=shadow.id, name=shadow.name, role="shadow", since=since, position=since
    )


def scored_counts(root: Location, snapshot: Snapshot) -> dict[str, int]:
    """Count the reviews that each of the team's detectors has scored, up to the ledger's end."""
    ledger, stored = Ledger(root), snapshot.table(SCORES_TABLE, _SCORED.names())
    parts = [_SCORED.to_frame() if stored is None else stored]
    for events in ledger.events_between(snapshot.position, ledger.last_position()):
        scores = [event.score for event in events if event.HasField("score")]
        rows = [(score.detector, id_digest(score.review_id)) for score in scores]
        parts.append(pl.DataFrame(rows, _SCORED, orient="row"))
    if cells := [name for name in CELL_COLUMNS if name in snapshot.table_columns("reviews")]:
        for _, part in snapshot.table_parts("reviews", ["review_id", *cells]):
            digests = pl.Series(id_digests(part["review_id"]))
            parts.append(rows_of_cells(part, digests).select(_SCORED.names()))
    counts = pl.concat(parts).group_by("detector").agg(pl.col("review").n_unique())
    return dict(counts.sort("detector").iter_rows())
