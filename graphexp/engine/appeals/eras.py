"""Which snapshot answered when: a live store's epochs, and the builds before and after them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.engine.appeals.past import Past, When
from graphexp.engine.live.ledger import Epoch
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.storage import Location

_SAME_MOMENT_SECONDS = 1.0


class Era(NamedTuple):
    """The positions at which one snapshot answered. A frozen one has a single position."""

    source: Snapshot | Location | None
    """None if it is no longer kept. The era may then stand for several snapshots."""
    since: int
    last: int
    began: When
    is_live: bool = False
    build: int = 0
    """As in the store's index. 0 if it is not known."""

    def open(self) -> Snapshot:
        assert self.source is not None
        return self.source if isinstance(self.source, Snapshot) else open_snapshot(self.source)


def eras_of(current: Snapshot, past: Past, *, is_served_live: bool) -> list[Era]:
    """Return them oldest first.

    Unless the store `is_served_live`, a build that no worker has taken up yet counts as answering.
    """
    root = current.store
    if root is None:
        return [Era(current, current.position, current.position, _at(current.built_at))]
    index = store.read_numbered_index(root)
    builds = {entry.id: entry.build for entry in index.snapshots}

    def source_of(snapshot_id: str) -> Snapshot | Location | None:
        folder = store.folder_of(root, snapshot_id)
        if snapshot_id == current.id:
            return current
        return folder if store.holds_snapshot(folder) else None

    epochs = past.ledger.epochs() if past.ledger else []
    epochs = [epoch for epoch in epochs if epoch.since <= past.last]
    frozen = _frozen_eras(root, index, epochs)
    eras = [
        Era(source_of(name) if name else None, at, at, _at(start), build=builds.get(name, 0))
        for name, at, start in frozen
    ]
    if not epochs:
        return _joined_gaps(eras)
    ends = [*(epoch.since - 1 for epoch in epochs[1:]), past.last]
    live = [
        Era(source_of(name), since, last, past.when(since), True, builds.get(name, 0))
        for (name, _folded, since, _started), last in zip(epochs, ends, strict=True)
    ]
    first = epochs[0]
    if first.since > first.folded:  # It began with a switch, so earlier epochs have been dropped.
        eras.append(Era(None, 0, first.since - 1, When(), is_live=True))
    else:
        published = [entry.published for entry in index.snapshots if entry.id == first.snapshot_id]
        began = _at(min([first.started, *published]))
        live[0] = live[0]._replace(began=began if published else When(latest=first.started))
    newest = index.current_entry
    if not is_served_live and newest.build != live[-1].build:
        began = _at(_current_since(index))
        live.append(Era(current, past.last, past.last, began, build=newest.build))
    return _joined_gaps(eras + live)


def _frozen_eras(
    root: Location, index: store.Index, epochs: Sequence[Epoch]
) -> list[tuple[str, int, float]]:
    """Return the id, the position and the start of each snapshot from before the store was live.

    The id is empty for a span of which the index no longer says who answered.
    """
    served = {epoch.snapshot_id for epoch in epochs}
    entries = [entry for entry in index.snapshots if entry.id not in served]
    if epochs:
        entries = [entry for entry in entries if entry.published < epochs[0].started]
    spans = [(entry.id, entry.published, entry.retired) for entry in entries]
    if not epochs and entries[-1].id != index.current:  # A rollback has made it current again.
        spans.append((index.current, _current_since(index), None))
    eras = []
    next_starts = [start for _, start, _ in spans[1:]]
    for place, (name, start, end) in enumerate(spans):
        position = store.manifest_of(root, name).get("position", 0)
        if epochs and position > epochs[0].folded:  # It is a compaction that never served.
            continue
        eras.append((name, position, start))
        if end and place < len(next_starts) and end + _SAME_MOMENT_SECONDS < next_starts[place]:
            eras.append(("", position, end))
    if index.snapshots[0].build > 1:  # `clean` has deleted the first builds.
        eras.insert(0, ("", 0, -math.inf))
    return eras


def _current_since(index: store.Index) -> float:
    retired = (entry.retired or 0 for entry in index.snapshots)
    return max(index.current_entry.published, *retired)


def _at(time: float) -> When:
    return When(time, time) if math.isfinite(time) else When()


def _joined_gaps(eras: list[Era]) -> list[Era]:
    joined: list[Era] = []
    for era in eras:
        if era.source is None and joined and joined[-1].source is None:
            joined[-1] = joined[-1]._replace(last=era.last, is_live=era.is_live)
        else:
            joined.append(era)
    return joined
