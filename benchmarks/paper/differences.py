"""Why our table is not the paper's: other readings of its set-up, and BP's other fixed points.

Nothing here feeds back into the table.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.paper.data import Dataset
from benchmarks.paper.methods import GE_L, combined, greedy_and_random, search
from benchmarks.paper.plan import Plan, Row
from benchmarks.paper.published import PUBLISHED
from benchmarks.paper.scoring import beliefs_on, divergence
from graphexp.common.options import SearchOptions
from graphexp.engine.graph.arrays import Floats, orient_potentials
from graphexp.engine.inference.adjacency import adjacency_of
from graphexp.engine.inference.bp import BPOptions, propagate
from graphexp.engine.snapshot import Snapshot
from tests.support.networks import read_graph_network

_STATED = 0.9  # The paper's diagonal, and its prior on an observed class.
_STARTS = 5


def readings(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    """Mean distances under each reading. Floors and smoothing score the stated model's trees."""
    targets = dataset.targets(dataset.snapshot, plan.targets)

    def beliefs(snapshot: Snapshot) -> tuple[Floats, dict[str, Floats]]:
        trees = greedy_and_random(snapshot, targets, plan)
        on_trees = {method: beliefs_on(snapshot, found) for method, found in trees.items()}
        return snapshot.log_beliefs[targets], on_trees

    def row(reading: str, log_goals: Floats, on_trees: dict[str, Floats]) -> Row:
        means = {method: divergence(log_goals, it).mean() for method, it in on_trees.items()}
        return {"dataset": dataset.name, "reading": reading, **means}

    log_goals, on_trees = beliefs(dataset.snapshot)
    paper = {method: PUBLISHED[dataset.name][method][0] for method in on_trees}
    yield {"dataset": dataset.name, "reading": "paper", **paper}
    yield row("as stated", log_goals, on_trees)
    for name, change in (("floor", np.maximum), ("smoothing", np.add)):
        for amount in (0.001, 0.01, 0.1):
            changed = {key: _normalised(change(it, amount)) for key, it in on_trees.items()}
            goals = _normalised(change(np.exp(log_goals), amount))
            yield row(f"{name} {amount}", np.log(goals), changed)

    elsewhere = len(dataset.snapshot.classes) - 1
    weak = 1 / (1 + elsewhere * np.exp((1 - _STATED) / elsewhere - _STATED))
    yield row("potentials as logs", *beliefs(dataset.build(agreement=weak)))
    yield row("priors too", *beliefs(dataset.build(agreement=weak, observed_prior=weak)))


def causes(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    """How sure BP is, where GE-L's distance comes from, and when Comb loses to its best tree."""
    snapshot, wide = dataset.snapshot, SearchOptions(size=plan.size, beam=3)
    targets = dataset.targets(snapshot, plan.targets)
    log_goals = snapshot.log_beliefs[targets]
    top, certainty = log_goals.argmax(axis=1), np.exp(log_goals.max(axis=1))
    local = beliefs_on(snapshot, greedy_and_random(snapshot, targets, plan)[GE_L])
    distances, uniform = divergence(log_goals, local), np.ptp(local, axis=1) < 1e-12
    worst = np.sort(distances)[-len(top) // 10 :]
    best = beliefs_on(snapshot, search(snapshot, targets, wide)[0])
    union = combined(snapshot, targets, wide).beliefs
    worse = divergence(log_goals, union) > divergence(log_goals, best) + 1e-9
    too_sure = union[range(len(top)), top] > certainty
    yield {
        "dataset": dataset.name,
        "above_0.999": (certainty > 0.999).mean(),
        "accuracy": (top == snapshot.labels[targets]).mean(),
        "commonest_class": np.bincount(top).max() / len(top),
        "ge_l_worst_tenth_of_distance": worst.sum() / distances.sum(),
        "ge_l_uniform": uniform.mean(),
        "ge_l_uniform_of_distance": distances[uniform].sum() / distances.sum(),
        "comb_worse": worse.mean(),
        "comb_worse_and_too_sure": (worse & too_sure).mean(),
    }


def fixed_points(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    """BP from random messages: the share of targets whose top class is not the snapshot's."""
    network, _ = read_graph_network(dataset.file("edges"), nodes=dataset.file("nodes"))
    graph, potentials = (
        adjacency_of(network),
        orient_potentials(network.detector.potentials.values()),
    )
    targets, rng = dataset.targets(dataset.snapshot, None), np.random.default_rng(plan.seed)
    ours = dataset.snapshot.beliefs()[targets]
    for start in range(_STARTS):
        messages = rng.dirichlet(np.ones(len(network.classes)), len(graph.neighbors))
        other = propagate(graph, network.priors, potentials, BPOptions(), start=messages)
        theirs = np.exp(other.log_beliefs[targets])
        # By a margin, so that rounding does not decide between tied classes.
        changed = ours.max(axis=1) - ours[range(len(ours)), theirs.argmax(axis=1)] > 1e-6
        yield {
            "dataset": dataset.name,
            "start": start,
            "converged": other.converged,
            "other_top_class": changed.mean(),
        }


def _normalised(beliefs: Floats) -> Floats:
    return beliefs / beliefs.sum(axis=1, keepdims=True)
