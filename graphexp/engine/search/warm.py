"""Compiles the kernels, or loads them from the cache, before the first request needs them."""

import numpy as np

from graphexp.engine.model.arrays import frozen
from graphexp.engine.search.attribution import what_ifs
from graphexp.engine.search.encode import Legend, encode
from graphexp.engine.search.graph import graph_of
from graphexp.engine.search.methods import search
from graphexp.engine.search.trees import Settings
from graphexp.engine.snapshot.layout import array_specs


def warm_up() -> None:
    """Run each kernel on no targets. Every snapshot has these array types, whatever its classes."""
    counts = {"kinds": {"node": 1}, "edges": 0, "id_bytes": 0, "features": {}, "has_flagged": False}
    specs = array_specs({"classes": ["a", "b"], "edge_types": ["edge"], **counts})
    arrays = {name: frozen(np.ones(shape, dtype)) for name, (dtype, shape) in specs.items()}
    graph, targets = graph_of(arrays), frozen(np.zeros(0, np.uint32))
    settings = Settings(1, 1, 0.0, -1.0, 1, 1, 1, 2)
    search(graph, targets, "ge-l", settings)
    search(graph, targets, "ge-g", settings._replace(prune=0.5))
    found, proven = search(graph, targets, "exact", settings)
    texts = arrays["id_offsets"], arrays["id_bytes"]
    legend = Legend(texts, texts, 0, 0, *(arrays[name] for name in Legend._fields[4:]))
    encode(graph, legend, found, proven, settings, (0.0, 0.0), 0)
    what_ifs(graph, targets)
