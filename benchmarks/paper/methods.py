"""Runs the paper's methods, and exact search, on one snapshot."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.paper.baselines import most_similar, random_like
from benchmarks.paper.cache import cached
from benchmarks.paper.data import Dataset
from benchmarks.paper.deepwalk import embed
from benchmarks.paper.lime import local_beliefs
from benchmarks.paper.plan import SMALL_BUDGET, Plan, Row
from benchmarks.paper.scoring import Subtrees, beliefs_on, divergence
from graphexp.common.answers import raise_if_failed
from graphexp.common.options import SearchOptions
from graphexp.engine.explainers import explain_each
from graphexp.engine.graph.arrays import Flags, Floats, Indices
from graphexp.engine.search import best_trees
from graphexp.engine.snapshot import Snapshot

RANDOM_L, GE_L, RANDOM_G, GE_G_1 = "Random (L)", "GE-L", "Random (G)", "GE-G, beam 1"
EMBEDDING, LIME, GE_G_3, COMB, EXACT = "Embedding", "LIME", "GE-G, beam 3", "Comb", "Exact"
METHODS = (EMBEDDING, LIME, RANDOM_L, GE_L, RANDOM_G, GE_G_1, GE_G_3, COMB, EXACT)

_TOO_LARGE_TO_EMBED = ("yelpzip",)  # It has eight times the nodes of YelpChi.
_DENSE_GRAPHS = ("blogcatalog", "ppi")


class Outcome(NamedTuple):
    """What one method made of each target."""

    targets: Indices
    beliefs: Floats
    sizes: NDArray[np.integer] | None = None
    proven: Flags | None = None

    def summary(self, snapshot: Snapshot) -> Row:
        distances = divergence(snapshot.log_beliefs[self.targets], self.beliefs)
        return {
            "targets": len(distances),
            "mean_distance": distances.mean(),
            "standard_error": distances.std() / np.sqrt(max(len(distances) - 1, 1)),
            "median_distance": np.median(distances),
            "mean_size": None if self.sizes is None else self.sizes.mean(),
            "proven": None if self.proven is None else self.proven.mean(),
        }


def measure(dataset: Dataset, snapshot: Snapshot, plan: Plan, *, lime: bool = True) -> list[Row]:
    """A row for each method that applies."""
    targets = dataset.targets(snapshot, plan.targets)
    trees = greedy_and_random(snapshot, targets, plan)
    if dataset.name not in _TOO_LARGE_TO_EMBED:
        vectors = embed(snapshot, plan.training, plan.cache)
        trees[EMBEDDING] = most_similar(snapshot, trees[GE_G_1], vectors)
    wide = SearchOptions(size=plan.size, beam=3)
    trees[GE_G_3], _ = search(snapshot, targets, wide)
    budget = SMALL_BUDGET if dataset.name in _DENSE_GRAPHS else plan.budget
    exact = SearchOptions(method="exact", size=plan.size, budget=budget)
    trees[EXACT], proven = search(snapshot, targets, exact)

    outcomes = {
        method: Outcome(targets, beliefs_on(snapshot, found), found.sizes)
        for method, found in trees.items()
    }
    outcomes[EXACT] = outcomes[EXACT]._replace(proven=proven)
    outcomes[COMB] = combined(snapshot, targets, wide)
    if lime and dataset.words is not None:
        outcomes[LIME] = _lime(dataset, snapshot, plan)
    return [
        {"dataset": dataset.name, "method": method, **outcomes[method].summary(snapshot)}
        for method in METHODS
        if method in outcomes
    ]


def search(snapshot: Snapshot, targets: Indices, options: SearchOptions) -> tuple[Subtrees, Flags]:
    """Each target's best tree, and whether it is proven optimal."""
    best = best_trees(snapshot, targets, options)
    return Subtrees(best.nodes, best.parents, best.sizes), best.proven


def greedy_and_random(snapshot: Snapshot, targets: Indices, plan: Plan) -> dict[str, Subtrees]:
    """GE-L and GE-G with a beam of 1, each after the random trees that imitate it."""
    trees = {}
    for method, name, imitation in (("ge-l", GE_L, RANDOM_L), ("ge-g", GE_G_1, RANDOM_G)):
        found, _ = search(snapshot, targets, SearchOptions(method=method, size=plan.size, beam=1))
        trees |= {imitation: random_like(snapshot, found, plan.seed), name: found}
    return trees


def combined(snapshot: Snapshot, targets: Indices, options: SearchOptions) -> Outcome:
    explanations = explain_each(snapshot, snapshot.ids_of(targets).to_list(), options)
    unions = (raise_if_failed(explanation).combined for explanation in explanations)
    beliefs, sizes = zip(*((list(it.belief), len(it.nodes)) for it in unions), strict=True)
    return Outcome(targets, np.array(beliefs), np.array(sizes))


def _lime(dataset: Dataset, snapshot: Snapshot, plan: Plan) -> Outcome:
    targets, words = dataset.targets(snapshot, plan.lime_targets), dataset.words
    inputs = f"{snapshot.id} {plan.seed} ".encode() + targets.tobytes() + words.tobytes()
    beliefs = cached(
        plan.cache,
        "lime-v1",
        inputs,
        lambda: local_beliefs(words, snapshot.beliefs(), targets, plan.seed),
    )
    return Outcome(targets, beliefs)
