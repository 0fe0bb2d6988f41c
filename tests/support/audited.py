"""Small tables whose right audit is known by construction."""

import numpy as np
import polars as pl

from graphexp import build_graph
from tests.support.platforms import batch, platform


def team_reviews(every_unflagged=1):
    """1,200 reviews with a team's own flags, which miss half the spam and hit a sixth of the rest.

    Half of the accounts have one review, and the others two. All flagged reviews have a label, and
    so does one in `every_unflagged` of each other kind; or with None, none of those.
    """
    kinds = [("spam", True)] * 2 + [("genuine", True)] + [("spam", False)] * 2
    kinds += [("genuine", False)] * 5
    rows = []
    for number in range(1200):
        round_number, kind = divmod(number, len(kinds))
        label, flagged = kinds[kind]
        is_labelled = flagged or (every_unflagged and round_number % every_unflagged == 0)
        rows.append(
            {
                "review_id": f"r{number}",
                "reviewer_id": f"one{number}" if number < 600 else f"two{number % 300}",
                "product_id": f"p{number % 37}",
                "prior": 0.3,
                "label": label if is_labelled else None,
                "flagged": flagged,
            }
        )
    return pl.DataFrame(rows)


def flagged_at_rates(miss_rate, false_flag_rate):
    """9,000 reviews, of accounts with a `degree` of 1, 2 or 3. Both rates are expressions.

    Accounts with several reviews mostly use the web. The city goes with nothing.
    """
    rng, number = np.random.default_rng(0), np.arange(9000)
    degrees = 1 + number // 3000
    table = pl.DataFrame(
        {
            "user": 10_000 * degrees + number // degrees,
            "item": number % 401,
            "prior": 0.3,
            "label": rng.choice(["spam", "genuine"], 9000),
            "channel": np.where(rng.random(9000) < np.where(degrees > 1, 0.7, 0.2), "web", "app"),
            "city": rng.choice(["Oslo", "Rome", "Lima", ""], 9000),
            "degree": degrees,
        }
    ).with_columns(pl.col("city").replace("", None))
    chance = pl.when(label="spam").then(1 - miss_rate).otherwise(false_flag_rate)
    flagged = pl.lit(pl.Series(rng.random(9000))) < chance
    return table.with_columns(flagged=flagged).drop("degree")


def uneven_reviews():
    """As under thresholds by group: the second group is flagged most, and the third least."""
    degree = pl.col("degree")
    misses = degree.replace_strict({1: 0.75, 2: 0.6, 3: 0.9})
    return flagged_at_rates(misses, degree.replace_strict({1: 0.4, 2: 0.6, 3: 0.02}))


def fraud_tables(fraud="fraud", seed=0):
    """A tenth of 6,000 nodes is fraud, and most edges join like nodes.

    On the chain "dark" no fraud is observed, and its edges stay on it, so its fraud is missed.
    """
    rng = np.random.default_rng(seed)
    is_fraud, is_dark = rng.random(6000) < 0.1, rng.random(6000) < 0.25
    sources = rng.integers(6000, size=9000)
    targets = rng.integers(6000, size=9000)
    for of_fraud in (False, True):
        for of_dark in (False, True):
            alike = np.flatnonzero((is_fraud == of_fraud) & (is_dark == of_dark))
            rewired = np.isin(sources, alike) & (rng.random(9000) < 0.97)
            targets[rewired] = rng.choice(alike, rewired.sum())
    labels = np.where(is_fraud, fraud, "ok")
    is_observed = (rng.random(6000) < 0.4) & ~(is_dark & is_fraud)
    nodes = pl.DataFrame(
        {
            "node_id": np.arange(6000).astype(str),
            "label": labels,
            "observed": np.where(is_observed, labels, ""),
            "chain": np.where(is_dark, "dark", rng.choice(["main", "side"], 6000)),
        }
    )
    return pl.DataFrame({"source": sources.astype(str), "target": targets.astype(str)}), nodes


def fraud_graph(folder, **options):
    edges, nodes = fraud_tables(**options)
    return build_graph(edges, nodes=nodes, out=folder / "fraud")


def with_devices(reviews):
    """Devices of one account, of a few, and of a planted ring. Some accounts have none."""
    account = pl.col("reviewer_id").rank("dense")
    device = (
        pl.when(account % 4 == 1)
        .then(pl.format("own {}", account))
        .when(account % 4 == 2)
        .then(pl.format("home {}", account // 12))
        .when(account % 20 == 3)
        .then(pl.lit("ring"))
    )
    return reviews.with_columns(device=device)


def scored_reviews(spam_prior=0.6):
    """A good score as the prior. The spam is a fifth of the reviews of accounts that have ten."""
    number = np.arange(2000)
    is_spam, noise = (
        (number % 5 == 0) & (number < 1000),
        np.random.default_rng(0).uniform(0, 0.01, 2000),
    )
    prior = np.where(is_spam, spam_prior, 0.05) + noise
    accounts = np.where(number < 1000, number // 10, number)
    columns = {"user": accounts, "item": number % 37, "prior": prior, "label": is_spam}
    return pl.DataFrame(columns)


def with_campaigns():
    """A platform with two planted bursts of 60 and 30, whose ids start with "a" and "b".

    A tenth of the other reviews is spam, and two thirds of theirs. A quarter of all are flagged.
    """
    table = pl.concat([platform(), batch("a", 60), batch("b", 30, ["p50"], day=400)])
    number, is_planted = pl.int_range(pl.len()), ~pl.col("review_id").str.starts_with("r")
    is_spam = pl.when(is_planted).then(number % 3 > 0).otherwise(number % 10 == 0)
    label = pl.when(is_spam).then(pl.lit("spam")).otherwise(pl.lit("genuine"))
    return table.with_columns(label=label, flagged=number // 10 % 4 == 0)
