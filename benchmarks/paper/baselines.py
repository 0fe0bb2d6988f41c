"""The paper's baselines that choose a subtree: Random and Embedding."""

import random
from functools import cache

import numpy as np

from benchmarks.paper.deepwalk import Vectors
from benchmarks.paper.scoring import Subtrees
from graphexp.engine.snapshot import Snapshot


def random_like(snapshot: Snapshot, models: Subtrees, seed: int) -> Subtrees:
    """Random trees, each with its model's target and shape, and the same kind at each position."""
    rng, offsets = random.Random(seed), snapshot.arrays["offsets"].tolist()
    kinds = np.repeat(range(len(snapshot.kinds)), list(snapshot.kinds.values())).tolist()

    @cache
    def fitting(node: int, kind: int, children: int) -> list[int]:
        around = snapshot.arrays["neighbors"][offsets[node] : offsets[node + 1]].tolist()
        # Sorted, so that the draws do not depend on the order that the search keeps lists in.
        return sorted(
            other
            for other in around
            if kinds[other] == kind and offsets[other + 1] - offsets[other] > children
        )

    def attempt(model: list[int], parents: list[int]) -> list[int] | None:
        nodes = model[:1]
        for at, parent in enumerate(parents, start=1):
            choices = fitting(nodes[parent], kinds[model[at]], parents.count(at))
            # More draws than the tree has nodes must hold a free one, if there is any.
            drawn = rng.sample(choices, min(len(choices), at + 1))
            if not (free := [node for node in drawn if node not in nodes]):
                return None
            nodes.append(free[0])
        return nodes

    trees = models._replace(nodes=models.nodes.copy())
    for row, size in enumerate(models.sizes.tolist()):
        model, parents = models.nodes[row, :size].tolist(), models.parents[row, 1:size].tolist()
        # A dead end starts over. That ends, since the model itself is one way through.
        while (nodes := attempt(model, parents)) is None:
            pass
        trees.nodes[row, :size] = nodes
    return trees


def most_similar(snapshot: Snapshot, models: Subtrees, vectors: Vectors) -> Subtrees:
    """Trees of the models' sizes, grown by the adjacent node that is most like the target."""
    offsets, neighbors = snapshot.arrays["offsets"].tolist(), snapshot.arrays["neighbors"]
    trees = Subtrees(models.nodes.copy(), np.zeros_like(models.parents), models.sizes)
    for row, size in enumerate(models.sizes.tolist()):
        nodes, frontier = [int(models.nodes[row, 0])], []
        while len(nodes) < size:
            around = neighbors[offsets[nodes[-1]] : offsets[nodes[-1] + 1]]
            similarity = vectors.take(around, axis=0) @ vectors[nodes[0]]
            # No list can lose more entries to the tree than the tree has nodes.
            best = np.argsort(-similarity)[:size].tolist()
            frontier += [(-float(similarity[n]), len(nodes) - 1, int(around[n])) for n in best]
            _, parent, node = min(entry for entry in frontier if entry[2] not in nodes)
            trees.parents[row, len(nodes)] = parent
            nodes.append(node)
        trees.nodes[row, :size] = nodes
    return trees
