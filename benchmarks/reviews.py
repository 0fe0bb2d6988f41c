"""The reviews of the large benchmarks: YelpZip where it is present, and any multiple of it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from graphexp import datasets

YELPZIP = {"reviews": 608_598, "reviewers": 260_277, "products": 5044}
_COLUMNS = ["reviewer_id", "product_id", "rating", "label", "time"]


def read_yelpzip(data: Path) -> pl.DataFrame:
    """In the file's order. Review rN is its line N."""
    lines = pl.read_csv(
        data / "yelpzip" / "metadata.gz",
        separator="\t",
        has_header=False,
        new_columns=_COLUMNS,
        infer_schema=False,
    )
    return lines.with_columns(
        review_id=pl.format("r{}", pl.int_range(pl.len())),
        rating=pl.col("rating").cast(float),
        label=pl.col("label") == "-1",
        time=pl.col("time").str.to_datetime("%Y-%m-%d"),
    )


def yelpzip_or_like(data: Path | None) -> pl.DataFrame:
    """Without the data sets, a seeded synthetic network of the same size stands in."""
    return read_yelpzip(data) if data else datasets.synthetic(**YELPZIP, raw=True).reviews


def write_multiple(reviews: pl.DataFrame, times: int, path: Path) -> Path:
    """Write a CSV file of one network that is `times` as large, and has the same degrees."""
    with path.open("wb") as file:
        for number, copy in enumerate(_copies(reviews, times)):
            copy.write_csv(file, include_header=number == 0, datetime_format="%Y-%m-%d")
    return path


def _copies(reviews: pl.DataFrame, times: int) -> Iterator[pl.DataFrame]:
    """Yield a random lift of the graph: each copy of a review goes to another copy of its product.

    Separate copies would each fit the processor's caches. So would copies with ids that follow one
    another, and so the ids are dealt at random.
    """
    rng = np.random.default_rng(0)
    reviewers, products = (
        reviews[column].rank("dense").to_numpy() - 1 for column in ("reviewer_id", "product_id")
    )
    review_ids, reviewer_ids, product_ids = (
        rng.permutation(times * count).reshape(times, count)
        for count in (len(reviews), int(reviewers.max()) + 1, int(products.max()) + 1)
    )
    shifts = rng.integers(times, size=len(reviews))
    for copy in range(times):
        yield reviews.with_columns(
            review_id="r" + pl.Series(review_ids[copy]).cast(pl.String),
            reviewer_id="u" + pl.Series(reviewer_ids[copy, reviewers]).cast(pl.String),
            product_id="p"
            + pl.Series(product_ids[(copy + shifts) % times, products]).cast(pl.String),
        )
