"""Plants a ring of accounts that share devices. No labelled public data set has devices."""

import numpy as np
import polars as pl

from graphexp.errors import InputError

_REVIEWS_PER_ACCOUNT = 3


def with_planted_ring(
    reviews: pl.DataFrame, *, accounts: int = 14, devices: int = 2, seed: int = 0
) -> pl.DataFrame:
    """Add the spam of a made-up ring to some reviews. Equal arguments give equal tables.

    Each of its reviews copies a random genuine one, so nothing but its device gives it away.

    Args:
        reviews: The table of reviews from `yelpchi` or `synthetic`.
        accounts: The number of the ring's accounts, which are `ring0` and so on. Each writes three
            reviews, such as `ring0-1`.
        devices: The number of devices that they share. Each review is from a random one.
        seed: The seed of the random numbers.

    Returns:
        The reviews and then the ring's, with the column `device`, which only the ring's have.

    Raises:
        InputError: The ring has no account or no device.
    """
    if min(accounts, devices) < 1:
        raise InputError("A ring needs accounts and devices. Give at least one of each.")
    rng, count = np.random.default_rng(seed), accounts * _REVIEWS_PER_ACCOUNT
    genuine = reviews.filter(label="genuine")
    authors, numbers = np.divmod(np.arange(count), _REVIEWS_PER_ACCOUNT)
    planted = genuine[rng.integers(len(genuine), size=count)].with_columns(
        review_id=pl.Series([f"ring{a}-{n}" for a, n in zip(authors, numbers, strict=True)]),
        reviewer_id=pl.Series([f"ring{author}" for author in authors]),
        device=pl.Series([f"phone{device}" for device in rng.integers(devices, size=count)]),
        label=pl.lit("spam"),
    )
    return pl.concat([reviews, planted], how="diagonal")
