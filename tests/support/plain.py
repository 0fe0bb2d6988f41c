"""The method as the paper states it, with no thought of speed. The kernels are checked against it.

A tree is a tuple of (parent, child) pairs in the order that they were added.
"""

import itertools
from functools import cache

import numpy as np


class Plain:
    def __init__(self, network):
        self.priors = network.priors
        self.psi = {}
        self.neighbors = [[] for _ in self.priors]
        matrices = list(network.detector.potentials.values())
        edges = zip(
            network.sources.tolist(), network.targets.tolist(), network.edge_types, strict=True
        )
        for source, target, kind in edges:
            self.psi[source, target], self.psi[target, source] = matrices[kind], matrices[kind].T
            self.neighbors[source].append(target)
            self.neighbors[target].append(source)
        self.on_tree = cache(self.on_tree)  # Searches of every size and width meet the same trees.

    def follow_tie_order(self, snapshot):
        offsets, listed = snapshot.arrays["offsets"], snapshot.arrays["neighbors"].tolist()
        for node, mine in enumerate(self.neighbors):
            mine.sort(key=listed[offsets[node] : offsets[node + 1]].index)
        return self

    def marginals(self):
        """By summing the joint distribution."""
        nodes, classes = self.priors.shape
        result = np.zeros_like(self.priors)
        for state in itertools.product(range(classes), repeat=nodes):
            weight = self.priors[range(nodes), state].prod()
            for (a, b), psi in self.psi.items():
                weight *= psi[state[a], state[b]] if a < b else 1
            result[range(nodes), state] += weight
        return result / result.sum(axis=1, keepdims=True)

    def product(self, node, messages, without=None):
        incoming = [m for (sender, to), m in messages.items() if to == node and sender != without]
        return normalised(self.priors[node] * np.prod(incoming, axis=0))

    def update(self, messages):
        return {
            (a, b): normalised(self.product(a, messages, b) @ self.psi[a, b]) for a, b in messages
        }

    def loopy(self, edges):
        uniform = normalised(np.ones(self.priors.shape[1]))
        messages = {pair: uniform for edge in edges for pair in (edge, edge[::-1])}
        for _ in range(2000):
            old, new = messages, self.update(messages)
            messages = {pair: (old[pair] + 3 * new[pair]) / 4 for pair in old}
            if all(np.abs(new[pair] - old[pair]).max() < 1e-13 for pair in old):
                break
        return messages

    def on_tree(self, target, tree):
        messages = {}
        for parent, child in reversed(tree):
            messages[child, parent] = normalised(
                self.product(child, messages) @ self.psi[child, parent]
            )
        return self.product(target, messages), messages

    def distance(self, log_goal, target, tree):
        return divergence(log_goal, self.on_tree(target, tree)[0])

    def extensions(self, target, tree):
        inside = [target, *(child for _, child in tree)]
        return [(a, b) for a in inside for b in self.neighbors[a] if b not in inside]

    def beam_search(self, log_goal, target, size, width, prune=0.0):
        beam = [(self.distance(log_goal, target, ()), (), frozenset())]
        for _ in range(size - 1):
            grown = []
            for _, tree, dropped in beam:
                edges = [edge for edge in self.extensions(target, tree) if edge not in dropped]
                scores = {edge: self.distance(log_goal, target, (*tree, edge)) for edge in edges}
                keep = max(len(edges) - int(prune * len(edges)), width + 1)
                worst = dropped | (set(edges) - survivors(scores, keep))
                grown += [(scores[edge], (*tree, edge), worst) for edge in edges]
            if not grown:
                break
            beam = best_distinct(grown, width)
        return [(distance, tree) for distance, tree, _ in beam]

    def best_without_idle_leaves(self, log_goal, target, size, width):
        """The least distance that GE-G meets under centred potentials."""

        def log_odds(tree):
            return np.diff(np.log(self.on_tree(target, tree)[0])).item()

        beam = [(self.distance(log_goal, target, ()), ())]
        best = beam[0][0]
        for _ in range(size - 1):
            grown = [
                (self.distance(log_goal, target, (*tree, edge)), (*tree, edge))
                for _, tree in beam
                for edge in self.extensions(target, tree)
                if abs(log_odds((*tree, edge)) - log_odds(tree)) > np.log(1.011)
            ]
            beam = best_distinct(grown, width)
            best = min([best, *(distance for distance, _ in beam)])
        return best

    def local_search(self, log_goal, messages, target, size, width, variant):
        """GE-L's trees, with the least distance first. `messages` is by (sender, receiver)."""
        beam = [(0.0, ())]
        for _ in range(size - 1):
            grown = []
            for score, tree in beam:
                goals = {target: log_goal} | {b: np.log(messages[b, a]) for a, b in tree}
                ends = {"chain": list(goals)[-1:], "star": [target], "tree": goals}[variant]
                options = []
                for end, sender in self.extensions(target, tree):
                    if end in ends:
                        gap = divergence(goals[end], messages[sender, end])
                        if clearly_less(gap, divergence(goals[end], self.priors[end])):
                            mean = (score * len(tree) + gap) / len(goals)
                            options.append((mean, (*tree, (end, sender))))
                grown += options or [(score, tree)]
            beam = best_distinct(grown, width)
        finished = [(self.distance(log_goal, target, tree), tree) for _, tree in beam]
        return [tree for _, tree in best_distinct(finished, width)]

    def best_by_size(self, log_goal, target, size):
        """The least distance among all trees of each size."""
        level, best = [()], []
        while level and len(best) < size:
            best.append(min(self.distance(log_goal, target, tree) for tree in level))
            if len(best) < size:
                grown = ((*tree, edge) for tree in level for edge in self.extensions(target, tree))
                level = list({frozenset(tree): tree for tree in grown}.values())
        return best


def normalised(values):
    return values / values.sum()


def clearly_less(score, other):
    return score < other * (1 - 1e-9) - 1e-20


def best_distinct(entries, width):
    """Of (score, tree, ...) entries. Each passes those before it that it is clearly less than."""
    best = []
    for entry in entries:
        rank = len(best)
        while rank > 0 and clearly_less(entry[0], best[rank - 1][0]):
            rank -= 1
        if all(set(entry[1]) != set(other[1]) for other in best):
            best = [*best[:rank], entry, *best[rank:]][:width]
    return best


def survivors(scores, count):
    """The keys of the lowest scores. Of those that tie with the last of them, the first stay."""
    if count >= len(scores):
        return set(scores)
    cut = sorted(scores.values())[count - 1]
    better = [key for key in scores if clearly_less(scores[key], cut)]
    tied = [key for key in scores if key not in better and not clearly_less(cut, scores[key])]
    return set((better + tied)[:count])


def divergence(log_goal, belief):
    return float(
        ((np.exp(log_goal) - belief) * (log_goal - np.log(np.maximum(belief, 1e-300)))).sum()
    )


def edges_of(tree):
    """Of a `Tree` message over a network whose ids are numbers."""
    return tuple((int(tree.nodes[node.parent].id), int(node.id)) for node in tree.nodes[1:])


def stored_messages(snapshot):
    """By (sender, receiver)."""
    offsets, arrays = snapshot.arrays["offsets"], snapshot.arrays
    return {
        (int(arrays["neighbors"][slot]), node): arrays["messages"][slot]
        for node in range(snapshot.node_count)
        for slot in range(offsets[node], offsets[node + 1])
    }
