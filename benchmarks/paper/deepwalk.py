"""DeepWalk (Perozzi et al. 2014): skip-gram with hierarchical softmax over uniform random walks."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.paper.cache import cached
from benchmarks.plain_kernels import sorted_by_id
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.search.methods import graph_for
from graphexp.engine.snapshot import Snapshot

Vectors = NDArray[np.float32]


class Training(NamedTuple):
    walks: int = 10
    """From each node."""
    length: int = 20
    window: int = 5
    dimensions: int = 64
    seed: int = 0


def embed(snapshot: Snapshot, training: Training, cache: Path) -> Vectors:
    """(nodes, dimensions), each of length 1."""
    # A snapshot orders its lists by priors and messages; by id, one graph has one embedding.
    graph = sorted_by_id(graph_for(snapshot))
    offsets = graph.offsets
    inputs = offsets.tobytes() + graph.neighbors.tobytes() + repr(training).encode()
    return cached(cache, "deepwalk-v1", inputs, lambda: train(offsets, graph.neighbors, training))


def random_walks(offsets: Indices, neighbors: Indices, training: Training) -> Indices:
    """(walks * nodes, length). A walk from an isolated node stays there."""
    rng, degrees = np.random.default_rng(training.seed), np.diff(offsets)
    starts = np.concatenate([rng.permutation(len(degrees)) for _ in range(training.walks)])
    walks = np.repeat(starts[:, None].astype(np.uint32), training.length, axis=1)
    moving = degrees[starts] > 0
    for step in range(1, training.length):
        here = walks[moving, step - 1]
        walks[moving, step] = neighbors[offsets[here] + rng.integers(degrees[here])]
    return walks


def train(offsets: Indices, neighbors: Indices, training: Training) -> Vectors:
    from gensim.models import Word2Vec

    walks = random_walks(offsets, neighbors, training)

    class Sentences:
        def __iter__(self) -> Iterator[list[int]]:
            return (walk.tolist() for walk in walks)

    model = Word2Vec(
        vector_size=training.dimensions,
        window=training.window,
        min_count=0,
        sample=0,
        sg=1,
        hs=1,
        negative=0,
        workers=1,  # More would make the result depend on their timing.
        seed=training.seed,
    )
    model.build_vocab_from_freq(dict(enumerate(np.bincount(walks.ravel()).tolist())))
    model.train(Sentences(), total_examples=len(walks), epochs=1)
    vectors = model.wv.vectors[[model.wv.key_to_index[node] for node in range(len(offsets) - 1)]]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
