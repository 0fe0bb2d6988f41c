"""The form in which every data set is returned."""

from typing import NamedTuple

import polars as pl


class ReviewTables(NamedTuple):
    """The three tables that `build_reviews` takes, under the names of its parameters."""

    reviews: pl.DataFrame
    reviewers: pl.DataFrame
    products: pl.DataFrame
