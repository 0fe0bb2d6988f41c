"""Compiles the search kernels, or loads them from the cache.

Each function runs some kernels on no targets. Only the types of the arguments matter for that.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.detector.threshold import Thresholds, flag_rules
from graphexp.engine.explain.agreement import first_agreeing_sizes
from graphexp.engine.explain.attribution import what_ifs
from graphexp.engine.explain.encoding.descriptions import NodeDescriptions
from graphexp.engine.explain.encoding.encoder import encode_explanations
from graphexp.engine.explain.encoding.wire import Texts
from graphexp.engine.explain.typical import mean_terms, no_typical, review_terms
from graphexp.engine.graph.arrays import read_only
from graphexp.engine.graph.shape import PLAIN_GRAPH
from graphexp.engine.graph.view import Graph, graph_of
from graphexp.engine.search.methods import search
from graphexp.engine.search.trees.rows import Trees
from graphexp.engine.search.trees.settings import CHAIN, NO_TOLERANCE, Settings
from graphexp.engine.search.union import Unions, unions_of
from graphexp.engine.snapshot.layout import array_specs

_NO_TARGETS = read_only(np.zeros(0, np.uint32))
_SETTINGS = Settings(
    size=1,
    beam=1,
    prune=0.0,
    tolerance=NO_TOLERANCE,
    variant=CHAIN,
    budget=1,
    beam_rows=1,
    rows_per_target=2,
)


def warm_up_search(method: str, prune: float = 0.0) -> None:
    """Run the kernels of one way to search."""
    search(placeholder_graph(), _NO_TARGETS, method, _SETTINGS._replace(prune=prune))


def warm_up_typical() -> None:
    review_terms(placeholder_graph(), _NO_TARGETS)
    mean_terms(placeholder_graph(), 0)


def warm_up_report() -> None:
    """Run the kernels that only an audit's report needs."""
    what_ifs(placeholder_graph(), _NO_TARGETS)


def warm_up_encoder() -> None:
    arrays = _placeholder_arrays()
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
    unions = Unions(
        members=np.zeros((0, 0, 0), np.uint32),
        counts=np.zeros((0, 0), np.int64),
        messages=np.zeros((0, 0, 0)),
    )
    graph, proven = graph_of(arrays), np.zeros(0, np.bool_)
    encode_explanations(graph, descriptions, _no_trees(), unions, proven, _SETTINGS, rules, 0)


def warm_up_union() -> None:
    unions_of(placeholder_graph(), _no_trees(), _SETTINGS)


def warm_up_agreement() -> None:
    first_agreeing_sizes(placeholder_graph(), _no_trees(), np.zeros(0), _SETTINGS)


def _no_trees() -> Trees:
    """Return the results of a search for no targets, without the kernels of a search."""
    return Trees(
        nodes=np.zeros((0, 0), np.uint32),
        slots=np.zeros((0, 0), np.uint32),
        parents=np.zeros((0, 0), np.uint8),
        sizes=np.zeros(0, np.int64),
        distances=np.zeros(0),
    )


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
