"""Recognises the reviews of a live graph in a table that gives them other ids.

An export without review ids gets ids that are derived from its rows. Those are not the ids under
which the same reviews were ingested. The two forms of one review are twins.
"""

from collections import Counter

import polars as pl

from graphexp.common.placeholders import ACCOUNT_PREFIX
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.review_rows import have_derived_ids
from graphexp.engine.live.stored_tables import links_digest

# An export may give local times, or only the local date, where an event had the time in UTC.
_MOST_SECONDS_APART = 36 * 3600
_SECONDS_BETWEEN_ZONES = 15 * 60
_ROUNDED_SECONDS = 60  # A spreadsheet saves no seconds.
_ROUNDED_PRIOR = 1e-6
_NOBODY = ""
_PAIRS = pl.Schema({"review_id": pl.String, "known_id": pl.String})


def find_twins(rows: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    """Pair rows with known reviews, one to one. Returns their `review_id` and `known_id`.

    Twins have the same reviewer, product, rating and time, or without a time the same prior.
    Exactly one of the two has a derived id. The closest in time are paired first.
    """
    rows = by_the_same_reviewers(rows, known)
    known = by_the_same_reviewers(known, rows)
    shared = [name for name in ("rating", "time", "_prior") if name in rows and name in known]
    left, right = (_comparable(each, shared) for each in (rows, known))
    # The day keeps a product's many reviews by nobody from all being compared with each other.
    days_around = pl.concat_list(pl.col("day_of_nobody") + shift for shift in (-1, 0, 1))
    right = right.with_columns(is_derived=~pl.col("is_derived"), day_of_nobody=days_around)
    keys = ["reviewer_id", "product_id", "is_derived", "day_of_nobody"]
    right = right.explode("day_of_nobody").unique()
    alike = left.join(right, on=keys, suffix="_known", nulls_equal=True).filter(
        (_apart("rating") == 0).fill_null(True),
        _could_be_one_time().fill_null(_apart("_prior") <= _ROUNDED_PRIOR).fill_null(True),
    )
    alike = alike.sort(_apart("time"), "review_id", "review_id_known", nulls_last=True)

    pairs: dict[str, str] = {}
    taken = set()
    for review_id, known_id in alike.select("review_id", "review_id_known").iter_rows():
        if review_id not in pairs and known_id not in taken:
            pairs[review_id] = known_id
            taken.add(known_id)
    return pl.DataFrame(list(pairs.items()), _PAIRS, orient="row")


def by_the_same_reviewers(rows: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """Return the rows that could have a twin among the others."""
    reviewer, other_reviewers = pl.col("reviewer_id"), others["reviewer_id"]
    has_nobody = other_reviewers.str.starts_with(ACCOUNT_PREFIX).any()
    is_nobody = reviewer.str.starts_with(ACCOUNT_PREFIX)
    return rows.filter(reviewer.is_in(other_reviewers.implode()) | (is_nobody & has_nobody))


def _comparable(rows: pl.DataFrame, shared: list[str]) -> pl.DataFrame:
    """A rating, a time or a prior that is not among the `shared` columns is null on both sides."""
    is_nobody = pl.col("reviewer_id").str.starts_with(ACCOUNT_PREFIX)
    time = pl.col("time").dt.epoch("s") if "time" in shared else pl.lit(None, pl.Int64)
    numbers = {
        name: pl.col(name).cast(pl.Float64) if name in shared else pl.lit(None, pl.Float64)
        for name in ("rating", "_prior")
    }
    return rows.with_columns(is_derived=have_derived_ids(rows), time=time, **numbers).select(
        *("review_id", "product_id", "is_derived", "time", *numbers),
        reviewer_id=pl.when(is_nobody).then(pl.lit(_NOBODY)).otherwise("reviewer_id"),
        day_of_nobody=pl.when(is_nobody).then(pl.col("time") // SECONDS_PER_DAY),
    )


def _apart(name: str) -> pl.Expr:
    return (pl.col(name) - pl.col(f"{name}_known")).abs()


def _could_be_one_time() -> pl.Expr:
    """Null if either has no time. Many people are nobody, so their times must agree closely."""
    times, has_account = (pl.col("time"), pl.col("time_known")), pl.col("reviewer_id") != _NOBODY
    is_date, is_known_date = (time % SECONDS_PER_DAY == 0 for time in times)
    day, known_day = (time // SECONDS_PER_DAY for time in times)
    may_be_local_date = has_account & (is_date != is_known_date)
    rounding = pl.when(has_account).then(_ROUNDED_SECONDS).otherwise(1)
    is_zones_apart = (_apart("time") + rounding) % _SECONDS_BETWEEN_ZONES <= 2 * rounding
    agrees = (
        pl.when(is_date | is_known_date)
        .then((day == known_day) | may_be_local_date)
        .otherwise(is_zones_apart)
    )
    return pl.when(_apart("time").is_not_null()).then(
        agrees & (_apart("time") <= _MOST_SECONDS_APART)
    )


def twins_of_removed(
    rows: pl.DataFrame, tombstones: pl.DataFrame, accounted_for: pl.Series
) -> pl.DataFrame:
    """Return the rows with derived ids that have the reviewer and product of a removed review.

    Digests of those are all that is left of it. Each tombstone claims one row, the earliest, unless
    its review is among the ids that are `accounted_for`.
    """
    digests = pl.Series(map(id_digest, accounted_for), dtype=pl.UInt64)
    unclaimed = Counter(tombstones.filter(~pl.col("review").is_in(digests.implode()))["links"])
    rows = rows.filter(have_derived_ids(rows)).sort("time" if "time" in rows else "review_id")
    claimed = []
    for row, ids in enumerate(rows.select("reviewer_id", "product_id").iter_rows()):
        if unclaimed[links := links_digest(*ids)]:
            unclaimed[links] -= 1
            claimed.append(row)
    return rows[claimed]
