"""Compiles the search kernels, or loads them from the cache."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.model.arrays import read_only
from graphexp.engine.model.shape import PLAIN_GRAPH
from graphexp.engine.model.threshold import Thresholds, flag_rules
from graphexp.engine.search.attribution import what_ifs
from graphexp.engine.search.encoding.descriptions import NodeDescriptions
from graphexp.engine.search.encoding.encoder import encode_explanations
from graphexp.engine.search.encoding.wire import Texts
from graphexp.engine.search.graph import Graph, graph_of
from graphexp.engine.search.methods import search
from graphexp.engine.search.settings import CHAIN, NO_TOLERANCE, Settings
from graphexp.engine.search.typical import mean_terms, no_typical, review_terms
from graphexp.engine.snapshot.layout import array_specs


def warm_up_searches() -> None:
    """Run each kernel on no targets. Only the types of the arguments matter for that."""
    arrays = _placeholder_arrays()
    graph, no_targets = graph_of(arrays), read_only(np.zeros(0, np.uint32))
    settings = Settings(
        size=1,
        beam=1,
        prune=0.0,
        tolerance=NO_TOLERANCE,
        variant=CHAIN,
        budget=1,
        beam_rows=1,
        rows_per_target=2,
    )
    search(graph, no_targets, "ge-l", settings)
    search(graph, no_targets, "ge-g", settings._replace(prune=0.5))
    results, proven = search(graph, no_targets, "exact", settings)  # This runs plain GE-G first.

    texts = Texts(arrays["id_offsets"], arrays["id_bytes"])
    descriptions = NodeDescriptions(
        ids=texts,
        words=texts,
        kind_ends=read_only(np.ones(1, np.int64)),
        later_kinds=arrays["types"],
        is_review_network=False,
        flagged=arrays["flagged"],
        feature_values=arrays["feature_values"],
        feature_tails=arrays["feature_tails"],
        first_changed_row=0,
        changed_values=arrays["feature_values"],
        changed_tails=arrays["feature_tails"],
        typical=no_typical(),
        learned_base=np.nan,
    )
    rules = flag_rules(Thresholds.single(0.0))
    encode_explanations(graph, descriptions, results, proven, settings, rules, max_bytes=0)
    what_ifs(graph, no_targets)
    review_terms(graph, no_targets)
    mean_terms(graph, 0)


def placeholder_graph() -> Graph:
    """Return a graph that has the types of every graph, and no content of use."""
    return graph_of(_placeholder_arrays())


def _placeholder_arrays() -> dict[str, NDArray[Any]]:
    """Return the arrays of a tiny snapshot. Every snapshot has their types, whatever its shape."""
    manifest = {
        "classes": ["a", "b"],
        "kinds": {PLAIN_GRAPH.scored_kind: 1},
        "edges": 0,
        "edge_types": ["edge"],
        "id_bytes": 0,
        "features": {},
        "has_flagged": False,
    }
    specs = array_specs(manifest)
    return {name: read_only(np.ones(shape, dtype)) for name, (dtype, shape) in specs.items()}
