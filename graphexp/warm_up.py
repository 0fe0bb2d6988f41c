"""Compiles kernels before a request needs them. Any other kernel is compiled at its first call.

`python -m graphexp.warm_up` fills the cache with every kernel. numba compiles on one core, so the
largest kernels each get a process of their own, which hands them over through the cache.
"""

import fcntl
import gc
import inspect
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from graphexp.common.options import FreshReview, SearchOptions
from graphexp.engine.detector.threshold import flag_rules
from graphexp.engine.explain.agreement import first_agreeing_sizes
from graphexp.engine.explain.attribution import what_ifs
from graphexp.engine.explain.causes import node_causes, review_causes
from graphexp.engine.explain.encoding.descriptions import describe_nodes
from graphexp.engine.explain.encoding.encoder import encode_explanations
from graphexp.engine.explain.mentions import mentions_in
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.features import past
from graphexp.engine.features.behaviour import Behaviour
from graphexp.engine.graph.arrays import read_only
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.engine.jit import is_cached, start_without_scipy
from graphexp.engine.kernel_cache import cache_folder
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.overlay.apply import apply_events
from graphexp.engine.search.methods import graph_for, search
from graphexp.engine.search.trees.rows import new_trees
from graphexp.engine.search.trees.settings import settings_for
from graphexp.engine.search.union import new_unions, unions_of
from graphexp.engine.snapshot import Snapshot, open_snapshot
from graphexp.runtime.launcher.child import Child
from graphexp.runtime.launcher.full_disk import naming_full_disk
from graphexp.v1 import audit_pb2 as pb

_PROGRAM = (sys.executable, "-P", "-m", "graphexp.warm_up")
_BACKGROUND_NICE = 5  # Jobs come first, and still a busy machine gets its kernels.
_PATIENCE_SECONDS = 600  # A process that compiles for longer has probably been suspended.

_DEFAULT_SEARCH = SearchOptions()
_EVERY_SEARCH = (
    SearchOptions(method="ge-l"),
    SearchOptions(prune=0.5),
    SearchOptions(method="exact"),
)
_NO_TARGETS = read_only(np.zeros(0, np.uint32))
# Python makes these, so that a kernel can be compiled without those that run before it.
_NO_TREES = inspect.unwrap(new_trees)(0, 0)
_NO_UNIONS = inspect.unwrap(new_unions)(0, 0, 0)
_NEW_ID = "warm-up"


def warm_up(
    snapshot: Snapshot, searches: Iterable[SearchOptions] = (), *, live: bool = False
) -> None:
    """Get ready for a default explain, and for these searches.

    With `live`, the live graph's kernels are put into the cache meanwhile.
    """
    largest: dict[str, object] = {"encoder": encode_explanations, "union": unions_of}
    if live:
        largest["live"] = apply_events
    parts = [part for part, kernel in largest.items() if not is_cached(kernel)]
    with ExitStack() as compiling:
        if folder := cache_folder():
            compiling.enter_context(naming_full_disk(folder.parent))
        with _compiling_elsewhere(snapshot, parts if folder else []):
            graph = graph_for(snapshot)
            for options in (_DEFAULT_SEARCH, *searches):
                settings = settings_for(snapshot, options, whole_beam=True)
                trees, _ = search(graph, _NO_TARGETS, options.method, settings)
            first_agreeing_sizes(graph, trees, np.zeros(0), settings)
            _warm_up_reasons(snapshot)
        _warm_up_union(snapshot)
        _warm_up_encoder(snapshot)


def warm_up_fully(snapshot: Snapshot) -> None:
    """Get ready for every request about this snapshot."""
    warm_up(snapshot, _EVERY_SEARCH, live=snapshot.is_review_network)
    if snapshot.is_review_network:
        what_ifs(graph_for(snapshot), _NO_TARGETS)
        graph = LiveGraph(snapshot)
        warm_up_live(graph)
        fresh = FreshReview(reviewer_id=_NEW_ID, product_id=_NEW_ID, prior=0.5)
        LiveExplainer(graph).answer([fresh], _DEFAULT_SEARCH)


def warm_up_live(graph: LiveGraph) -> None:
    """Get ready for events. The graph stays as it was."""
    review = pb.NewReview(review_id=_NEW_ID, reviewer_id=_NEW_ID, product_id=_NEW_ID, prior=0.5)
    with graph.trying(review) as node:
        graph.rows_of([node])


@contextmanager
def filling_the_cache() -> Iterator[None]:
    """If the cache lacks a kernel, have another process compile it during the block."""
    with ExitStack() as running:
        if cache_folder() and not is_cached():
            compiler = Child("compiler", _PROGRAM)
            running.callback(compiler.wait_or_kill, 0)
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, compiler.process.pid, os.nice(0) + _BACKGROUND_NICE)
        yield


@contextmanager
def _compiling_elsewhere(snapshot: Snapshot, parts: list[str]) -> Iterator[None]:
    """Start a process for each part, and wait for them at the end of the block."""
    with ExitStack() as running:
        compilers = [Child("compiler", [*_PROGRAM, part, snapshot.path]) for part in parts]
        for compiler in compilers:
            running.callback(compiler.wait_or_kill, 0)
        yield
        for compiler in compilers:
            compiler.wait_or_kill(_PATIENCE_SECONDS)


def _warm_up_union(snapshot: Snapshot) -> None:
    settings = settings_for(snapshot, _DEFAULT_SEARCH, whole_beam=True)
    unions_of(graph_for(snapshot), _NO_TREES, settings)


def _warm_up_reasons(snapshot: Snapshot) -> None:
    graph = graph_for(snapshot)
    node_causes(graph, _NO_TARGETS)
    if snapshot.is_review_network:
        rules = flag_rules(snapshot.detector.thresholds)
        descriptions = describe_nodes(snapshot)
        review_causes(graph, descriptions, _NO_TARGETS, rules, np.nan)
        settings = settings_for(snapshot, _DEFAULT_SEARCH, whole_beam=True)
        mentions_in(graph, descriptions, _NO_TREES, np.zeros((0, 0), np.int64), settings)


def _warm_up_encoder(snapshot: Snapshot) -> None:
    graph, descriptions = graph_for(snapshot), describe_nodes(snapshot)
    settings = settings_for(snapshot, _DEFAULT_SEARCH, whole_beam=True)
    proven, rules = np.zeros(0, np.bool_), flag_rules(snapshot.detector.thresholds)
    encode_explanations(graph, descriptions, _NO_TREES, _NO_UNIONS, proven, settings, rules, 0)


def fill_the_cache() -> None:
    """Run every kernel on tiny networks."""
    import polars as pl

    from graphexp.datasets import synthetic
    from graphexp.inputs.building import build_graph, build_reviews

    with tempfile.TemporaryDirectory() as scratch:
        reviews = synthetic(reviews=200, reviewers=100, products=5, raw=True).reviews
        warm_up_fully(build_reviews(reviews, out=Path(scratch, "reviews")))
        _warm_up_tuning()
        # Other graphs start BP with a kernel of their own, and zeros in a potential need another.
        edges = pl.DataFrame({"source": ["x"], "target": ["y"]})
        potentials = {"edge": [[1, 0], [0, 1]]}
        build_graph(edges, classes=["a", "b"], potentials=potentials, out=Path(scratch, "g"))


def _warm_up_tuning() -> None:
    """Run the kernels of `tune`, and of the detectors that it makes."""
    linked = dict.fromkeys(REQUIRED_LINKS, np.zeros(1, np.int32))
    Behaviour(linked, ratings=None, days=None).features_on_arrival("reviewer")
    past.Past().advance(np.zeros(0, past.REVIEW), np.zeros(0, past.CHANGE), np.zeros(0, np.int64))


def _wait_for_others() -> None:
    """Each worker of a machine may start this program. They take turns, so only one compiles."""
    if folder := cache_folder():
        with suppress(OSError):  # Without locks, some work is done twice.
            fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX)


def main() -> None:
    """Without arguments, fill the cache. Those of `_compiling_elsewhere` ask for one part."""
    gc.disable()  # Little of what the compiler makes is garbage.
    start_without_scipy()
    match sys.argv[1:]:
        case ["encoder", folder]:
            _warm_up_encoder(open_snapshot(folder))
        case ["union", folder]:
            _warm_up_union(open_snapshot(folder))
        case ["live", folder]:
            warm_up_live(LiveGraph(open_snapshot(folder)))
        case _:
            _wait_for_others()
            fill_the_cache()
    gc.freeze()  # This spares the collection at exit.


if __name__ == "__main__":
    main()
