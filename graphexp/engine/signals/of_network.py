"""The signals of a network that is being built."""

import numpy as np
import polars as pl

from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Adjacency, Ints
from graphexp.engine.inference.network import Network
from graphexp.engine.signals.history import Source, seconds_of
from graphexp.engine.signals.search import Search
from graphexp.engine.signals.signal import Signal


def signals_of_network(
    network: Network, graph: Adjacency, removed: pl.DataFrame | None
) -> list[Signal]:
    """`removed` is its table of removed reviews."""
    reviews = network.tables.get("reviews", pl.DataFrame())
    ratings = times = None
    if "rating" in reviews and "time" in reviews:
        ratings = scratch.from_blocks(
            len(reviews), lambda rows: reviews["rating"][rows].cast(float).to_numpy(writable=True)
        )
    if "time" in reviews:
        times = scratch.from_blocks(len(reviews), lambda rows: seconds_of(reviews["time"][rows]))

    def find(kind: str, wanted: pl.Series) -> Ints:
        ids = network.ids_of_kind(kind)
        places = ids.is_in(wanted.implode()).arg_true()
        nodes = places.cast(pl.Int64) + network.nodes_of(kind).start
        if places.is_empty():
            return np.full(len(wanted), -1)
        return wanted.replace_strict(ids.gather(places), nodes, default=-1).to_numpy()

    source = Source(
        kinds=network.kinds,
        offsets=graph.offsets,
        neighbors=graph.neighbors,
        ratings=ratings,
        times=times,
        rating_scale=network.rating_scale,
        removed=removed,
        find=find,
    )
    return Search(source, network.ids.item).everywhere()
