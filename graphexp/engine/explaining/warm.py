"""Does beforehand what the first request would otherwise have to wait for."""

from graphexp.engine.live.warm import warm_up_live_graph
from graphexp.engine.search.typical import typical_of
from graphexp.engine.search.warm import warm_up_searches
from graphexp.engine.snapshot import Snapshot


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    warm_up_searches()
    warm_up_live_graph()


def prepare(snapshot: Snapshot) -> None:
    """Find a snapshot's typical review. A further call costs nothing."""
    typical_of(snapshot)
