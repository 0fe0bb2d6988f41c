"""LIME (Ribeiro et al. 2016) as the paper adapts it: a logistic regression around each target."""

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.graph.arrays import Floats, Indices, Ints

NEIGHBOURS = 200


def sample_neighbours(similarity: Floats, target: int, rng: np.random.Generator) -> Ints:
    """Distinct other nodes, drawn in proportion to their similarity."""
    # The floor lets a target that shares words with too few nodes fill up with any others.
    weights = np.maximum(similarity.astype(np.float64), 1e-12)
    weights[target] = 0
    count = min(NEIGHBOURS, len(weights) - 1)
    return rng.choice(len(weights), count, replace=False, p=weights / weights.sum())


def local_beliefs(words: NDArray[np.bool_], beliefs: Floats, targets: Indices, seed: int) -> Floats:
    """(targets, classes): what each target's local model predicts for it."""
    from scipy.sparse import csr_array
    from sklearn.linear_model import LogisticRegression
    from threadpoolctl import threadpool_limits

    rng, classes = np.random.default_rng(seed), beliefs.shape[1]
    features = csr_array(words).astype(np.float64)
    lengths = np.sqrt(np.maximum(words.sum(axis=1), 1))
    result = np.empty((len(targets), classes))
    with threadpool_limits(1):
        for row, target in enumerate(targets):
            cosines = features @ words[target] / (lengths * lengths[target])
            sample = sample_neighbours(cosines, target, rng)
            used = np.flatnonzero(words[sample].any(axis=0))
            # Each neighbour counts for every class by its belief. Fitted to top classes alone,
            # a class missing from the sample would make the distance infinite.
            model = LogisticRegression(max_iter=1000).fit(
                features[sample][:, used][np.repeat(np.arange(len(sample)), classes)],
                np.tile(np.arange(classes), len(sample)),
                sample_weight=beliefs[sample].ravel(),
            )
            result[row] = model.predict_proba(words[target, used][None])[0]
    return result
