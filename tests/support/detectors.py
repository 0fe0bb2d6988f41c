"""Detector files with made-up terms, and labelled reviews that there is something to learn from."""

import random

import numpy as np
import polars as pl

from graphexp import datasets

# These do not depend on a product's mean rating, so a live graph has them just as a rebuild does.
STEADY_FEATURES = [
    ("review", "rating"),
    *(
        (kind, name)
        for kind in ("reviewer", "product")
        for name in ("positive_share", "rating_entropy", "time_gap_entropy", "review_count")
    ),
    ("reviewer", "most_reviews_in_a_day"),
    ("reviewer", "burstiness"),
]
GIVEN_PRIORS = [(kind, "given_prior") for kind in ("review", "reviewer", "product")]
_EDGES = [0.115, 0.315, 0.615, 0.915, 1.495, 2.495, 4.495]


def detector(features=None, thresholds=((1, 0.6), (2, 0.4), (4, 0.5)), seed=0):
    """The content of a detector file. Without `features`, it has no learned prior."""
    rng = random.Random(seed)
    content = {
        "format": "graphexp-detector",
        "version": 1,
        "name": "made up",
        "potentials": {
            "reviewer": [[0.7, 0.3], [0.3, 0.7]],
            "product": [[0.55, 0.45], [0.45, 0.55]],
        },
        "thresholds": [{"min_reviewer_degree": n, "threshold": at} for n, at in thresholds],
    }

    def term(kind, feature):
        *added, if_missing = (round(rng.uniform(-0.5, 0.5), 3) for _ in range(len(_EDGES) + 2))
        steps = {"edges": list(_EDGES), "added": added, "if_missing": if_missing}
        return {"kind": kind, "feature": feature, **steps}

    if features:
        content["prior"] = {"base": -0.1, "terms": [term(*feature) for feature in features]}
    return content


def plain_added(term, value):
    if value is None:
        return term["if_missing"]
    return term["added"][sum(value > edge for edge in term["edges"])]


def labelled_reviews(count=8000, seed=0):
    """Spam shows in ratings, in bursts and in the column `links`, but not in `noise`."""
    tables = datasets.synthetic(
        reviews=count, reviewers=count // 2, products=30, seed=seed, raw=True
    )
    rng, is_spam = np.random.default_rng(seed), (tables.reviews["label"] == "spam").to_numpy()
    return tables.reviews.rename({"date": "time"}).with_columns(
        links=pl.Series(rng.normal(is_spam, 1).round(2)),
        noise=pl.Series(rng.integers(2, size=count)),
    )
