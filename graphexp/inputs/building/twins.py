"""Recognises a review that a live graph has, in a table that gives it another id.

An export without review ids gets ids that are derived from its rows. Those are not the ids under
which the same reviews were ingested.
"""

import polars as pl

from graphexp.common.placeholders import ACCOUNT_PREFIX
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.inputs.building.event_tables import (
    TABLES_BY_REVIEW,
    drop_rows,
    put_rows,
    rows_with_ids,
    without_ids,
)
from graphexp.inputs.building.numbering import in_node_order
from graphexp.inputs.building.review_ids import have_derived_ids
from graphexp.inputs.building.side_tables import Tables
from graphexp.inputs.tables import spilling

# An export may give local times, or only the local date, where an event had the time in UTC.
_MOST_SECONDS_APART = 36 * 3600
_SECONDS_BETWEEN_ZONES = 15 * 60
_NOBODY = ""
_PAIRS = pl.Schema({"review_id": pl.String, "known_id": pl.String})


def find_twins(rows: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    """Pair rows with known reviews, one to one. Returns their `review_id` and `known_id`.

    Twins have the same reviewer, product and rating, and about the same time. Exactly one of the
    two has a derived id. The closest in time are paired first.
    """
    if rows.is_empty() or known.is_empty():
        return _PAIRS.to_frame()
    known = rows_with_ids(known, _reviewers_to_look_at(rows, known), "reviewer_id")
    shared = [name for name in ("rating", "time", "_prior") if name in rows and name in known]
    left, right = (_comparable(each, shared) for each in (rows, known))
    days_around = pl.concat_list(pl.col("day_of_nobody") + shift for shift in (-1, 0, 1))
    right = right.with_columns(is_derived=~pl.col("is_derived"), day_of_nobody=days_around)
    keys = ["reviewer_id", "product_id", "is_derived", "day_of_nobody", "rating"]
    close = (
        left.join(
            right.explode("day_of_nobody").unique(), on=keys, suffix="_known", nulls_equal=True
        )
        .with_columns(apart=(pl.col("time") - pl.col("time_known")).abs())
        .filter(_could_be_one_time().fill_null(True))
    )
    priors_apart = (pl.col("prior") - pl.col("prior_known")).abs()
    close = close.sort("apart", priors_apart, "review_id", "review_id_known", nulls_last=True)

    pairs: dict[str, str] = {}
    taken = set()
    for review_id, known_id in close.select("review_id", "review_id_known").iter_rows():
        if review_id not in pairs and known_id not in taken:
            pairs[review_id] = known_id
            taken.add(known_id)
    return pl.DataFrame(list(pairs.items()), _PAIRS, orient="row")


def _could_be_one_time() -> pl.Expr:
    """Many people are nobody, so their reviews must agree as closely as the table can tell."""
    time, known_time, apart = pl.col("time"), pl.col("time_known"), pl.col("apart")
    is_date_only = (time % SECONDS_PER_DAY == 0) | (known_time % SECONDS_PER_DAY == 0)
    is_same_date = time // SECONDS_PER_DAY == known_time // SECONDS_PER_DAY
    is_a_zone_apart = apart % _SECONDS_BETWEEN_ZONES == 0
    is_exact = pl.when(is_date_only).then(is_same_date).otherwise(is_a_zone_apart)
    return (apart <= _MOST_SECONDS_APART) & (is_exact | (pl.col("reviewer_id") != _NOBODY))


def _reviewers_to_look_at(rows: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    reviewers = known["reviewer_id"]
    nobodies = spilling.keep(reviewers, reviewers.str.starts_with(ACCOUNT_PREFIX))
    return pl.concat([rows["reviewer_id"], nobodies]).to_frame()


def _comparable(rows: pl.DataFrame, shared: list[str]) -> pl.DataFrame:
    """A rating, a time or a prior that is not among the `shared` columns is null on both sides."""
    is_nobody = pl.col("reviewer_id").str.starts_with(ACCOUNT_PREFIX)
    rating = pl.col("rating") if "rating" in shared else pl.lit(None)
    time = pl.col("time").dt.epoch("s") if "time" in shared else pl.lit(None, pl.Int64)
    prior = pl.col("_prior") if "_prior" in shared else pl.lit(None, pl.Float64)
    return rows.select(
        "review_id",
        "product_id",
        reviewer_id=pl.when(is_nobody).then(pl.lit(_NOBODY)).otherwise("reviewer_id"),
        is_derived=have_derived_ids(rows),
        rating=rating.cast(pl.Float64),
        time=time,
        prior=prior,
        day_of_nobody=pl.when(is_nobody).then(time // SECONDS_PER_DAY),
    )


def merge_twins(tables: Tables, pairs: pl.DataFrame) -> None:
    """Give each paired row its known id, in every table.

    Where a table has both, the known row's cells count, and the other fills their gaps.
    """
    if pairs.is_empty():
        return
    known = pairs.select(review_id="known_id")
    for name in tables.keys() & {"reviews", *TABLES_BY_REVIEW}:
        table = tables[name]
        renamed = _renamed(rows_with_ids(table, pairs), pairs)
        both = pl.concat([rows_with_ids(table, known), renamed])
        merged = both.group_by("review_id").agg(pl.all().drop_nulls().first())
        if name == "reviews":
            others = without_ids(without_ids(table, pairs), known)
            tables[name] = in_node_order(spilling.stack([others, merged]), "review_id")
        else:
            put_rows(tables, name, merged)
            drop_rows(tables, name, pairs)


def _renamed(rows: pl.DataFrame, pairs: pl.DataFrame) -> pl.DataFrame:
    old_id, new_id = pairs["review_id"], pairs["known_id"]
    rows = rows.with_columns(pl.col("review_id").replace(old_id, new_id))
    if "reviewer_id" not in rows:
        return rows
    own_accounts = pl.col("reviewer_id").replace(ACCOUNT_PREFIX + old_id, ACCOUNT_PREFIX + new_id)
    return rows.with_columns(own_accounts)
