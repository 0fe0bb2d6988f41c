"""Makes the live graph of an earlier position again, from the store alone."""

from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.errors import PositionError
from graphexp.storage import LocationLike


def snapshot_serving_at(ledger: Ledger, position: int) -> Snapshot:
    """Open the snapshot that answers were given from at a position."""
    epoch = ledger.epoch_at(position)
    folder = store.folder_of(ledger.root, epoch.snapshot_id)
    if not store.holds_snapshot(folder):
        raise PositionError(
            f"Position {position} is no longer kept: its snapshot, {epoch.snapshot_id}, was "
            "deleted. Restore that from a backup."
        )
    return open_snapshot(folder)


def graph_at(root: LocationLike, position: int) -> LiveGraph:
    """Return the graph that the workers of the store at `root` had at a position."""
    ledger = Ledger(root)
    return replayed(snapshot_serving_at(ledger, position), ledger, position)


def replayed(snapshot: Snapshot, ledger: Ledger, position: int) -> LiveGraph:
    """Return the graph of one of the store's snapshots, with the events up to a position."""
    graph = LiveGraph(snapshot)
    for events in ledger.events_between(graph.position, position):
        graph.apply(events)
    return graph
