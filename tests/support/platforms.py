"""A small platform with no campaign in it, and batches of reviews to add."""

from datetime import datetime, timedelta
from functools import cache

import numpy as np
import polars as pl

import graphexp

OPENING = datetime(2023, 1, 1)
USUAL_RATINGS = (1, 2, 3, 3, 4, 4, 4, 5, 5, 5)


@cache
def platform(seed=0, reviews=4000, products=200, days=700):
    rng = np.random.default_rng(seed)
    popularity = 1 / np.arange(10, 10 + products)
    chosen = rng.choice(products, reviews, p=popularity / popularity.sum())
    return pl.DataFrame(
        {
            "review_id": [f"r{number}" for number in range(reviews)],
            "reviewer_id": [f"u{each}" for each in rng.integers(reviews // 2, size=reviews)],
            "product_id": [f"p{each}" for each in chosen],
            "rating": rng.choice(USUAL_RATINGS, reviews).astype(float),
            "time": [OPENING + timedelta(days=each) for each in rng.uniform(0, days, reviews)],
        }
    )


def batch(name, count, products=("p30",), *, day=500, days=3, ratings=(5,), first=0):
    """New accounts that each review all the products, one after another over the days."""
    rows = [
        {
            "review_id": f"{name}{number}-{product}",
            "reviewer_id": f"{name}{number}",
            "product_id": product,
            "rating": float(ratings[number % len(ratings)]),
            "time": OPENING + timedelta(days=day + days * (number - first) / count),
        }
        for number in range(first, first + count)
        for product in products
    ]
    return pl.DataFrame(rows)


def built(out, *batches, base=None, **options):
    table = pl.concat([platform() if base is None else base, *batches], how="diagonal")
    return graphexp.build_reviews(table, out=out, **options)


def events_of(table, links=()):
    return [
        graphexp.NewReview(**fields, links={kind: row[kind] for kind in links})
        for row in table.iter_rows(named=True)
        for fields in [{name: value for name, value in row.items() if name not in links}]
    ]
