"""Small networks for tests. A node's id is its number."""

import itertools

import numpy as np
import polars as pl

from graphexp.engine.detector.detector import Detector, homophily
from graphexp.engine.inference.network import Network


def network(priors, edges, potentials, types=None):
    priors, edges = np.array(priors, float), np.array(edges, np.int32).reshape(-1, 2)
    return Network(
        classes=tuple(f"c{x:03}" for x in range(priors.shape[1])),
        kinds={"node": len(priors)},
        ids=pl.Series([str(node) for node in range(len(priors))]),
        priors=priors,
        sources=edges[:, 0],
        targets=edges[:, 1],
        edge_types=np.array([0] * len(edges) if types is None else types, np.uint8),
        detector=Detector(
            potentials={f"t{n}": np.array(matrix, float) for n, matrix in enumerate(potentials)}
        ),
    )


def random_network(seed, *, classes=2, nodes=10, edges=16, ties=False, tree=False):
    """With cycles, an isolated node, and asymmetric potentials; `ties` makes many nodes alike."""
    rng = np.random.default_rng(seed)
    if tree:
        pairs = [(int(rng.integers(node)), node) for node in range(1, nodes)]
    else:
        every = list(itertools.combinations(range(nodes - 1), 2))
        pairs = [every[n] for n in rng.choice(len(every), edges, replace=False)]
    pairs = [pair[:: rng.choice([1, -1])] for pair in pairs]
    priors = rng.dirichlet(np.ones(classes), nodes)
    potentials = [homophily(classes, 0.8), rng.uniform(0.1, 1, (classes, classes))]
    types = rng.integers(2, size=len(pairs))
    if ties:
        palette = np.vstack([np.full(classes, 1 / classes), priors[:2]])
        priors, types = palette[rng.integers(3, size=nodes)], types * (seed % 2)
    return network(priors, pairs, potentials, types)
