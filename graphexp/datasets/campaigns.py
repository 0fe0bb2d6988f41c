"""Plants a campaign among real or synthetic reviews."""

from datetime import timedelta

import numpy as np
import polars as pl

from graphexp.errors import InputError

_SETTLED = timedelta(days=90)  # A product has been reviewed for this long when it buys reviews.
_ORDINARY_WITHIN = timedelta(days=90)


def planted_campaign(
    reviews: pl.DataFrame,
    *,
    accounts: int = 40,
    products: int = 3,
    days: int = 7,
    ordinary: int = 0,
    name: str = "bought",
    seed: int = 0,
) -> pl.DataFrame:
    """Make up the spam of new accounts that each give the same products the top rating.

    Args:
        reviews: A table with `product_id`, `rating` and `time`. The products are those of random
            reviews, so a popular one is likelier. Equal arguments give equal tables.
        accounts: The number of its accounts, which are the name and a number from 0.
        products: The number of its products. Each account reviews them all.
        days: The number of days over which the reviews are spread, each on a random one.
        ordinary: The number of reviews with which each account hides. They copy random reviews
            from the 90 days before the campaign and from its own days.
        name: The start of its ids. A review's id has `-bought` or `-ordinary` after the account's.
        seed: The seed of the random numbers.

    Returns:
        Only the new rows, with `review_id`, `reviewer_id`, `product_id`, `rating` and `time`.

    Raises:
        InputError: A number is below 1, or too few products have a past of 90 days.
    """
    if min(accounts, products, days) < 1:
        raise InputError("A campaign needs accounts, products and days. Give at least one of each.")
    rng, length = np.random.default_rng(seed), timedelta(days=days)
    table = reviews.select("product_id", "rating", "time").drop_nulls()
    time, opened = pl.col("time"), pl.col("time").min().over("product_id")
    possible = table.filter(time >= opened + _SETTLED, time <= time.max() - length)
    start = possible["time"][int(rng.integers(len(possible)))] if len(possible) else None
    during = table.filter(opened <= pl.lit(start) - _SETTLED, time >= start) if start else possible
    during = during.filter(time < time.min() + max(length, _SETTLED))
    targets = during["product_id"].shuffle(seed).unique(maintain_order=True).head(products)
    if start is None or len(targets) < products:
        raise InputError(
            f"Fewer than {products} products have reviews over {days} days and the 90 before. "
            "Give a longer table, or a smaller campaign."
        )
    offsets = rng.integers(days, size=accounts * products).tolist()
    bought = pl.DataFrame(
        {
            "product_id": targets.to_list() * accounts,
            "rating": [table["rating"].max()] * len(offsets),
            "time": [start + timedelta(days=offset) for offset in offsets],
        },
        table.schema,
    )
    around = table.filter(time.is_between(start - _ORDINARY_WITHIN, start + length))
    copies = around[rng.integers(len(around), size=accounts * ordinary)]
    return pl.concat(
        [_with_ids(bought, name, "bought", products), _with_ids(copies, name, "ordinary", ordinary)]
    )


def _with_ids(rows: pl.DataFrame, name: str, role: str, per_account: int) -> pl.DataFrame:
    account, number = pl.int_range(pl.len()) // per_account, pl.int_range(pl.len()) % per_account
    return rows.select(
        pl.format("{}{}-{}{}", pl.lit(name), account, pl.lit(role), number).alias("review_id"),
        pl.format("{}{}", pl.lit(name), account).alias("reviewer_id"),
        pl.all(),
    )
