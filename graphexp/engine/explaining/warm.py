"""Compiles the kernels, or loads them from the cache, before the first request needs them."""

from graphexp.engine.live.warm import warm_up_live_graph
from graphexp.engine.search.warm import warm_up_searches


def warm_up() -> None:
    warm_up_searches()
    warm_up_live_graph()
