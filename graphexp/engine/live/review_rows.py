"""Reviews as rows of a snapshot's table, and the ids that are derived from such rows."""

from collections.abc import Sequence
from typing import Any

import polars as pl
import xxhash

from graphexp.common.placeholders import ACCOUNT_PREFIX
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import SCORE_COLUMN
from graphexp.v1 import audit_pb2 as pb

ID_COLUMNS = ("review_id", "reviewer_id", "product_id")
DERIVED_ID = r"^([0-9a-f]{16})(?:-\d+)?$"
"""A row's digest, and a number if an earlier row has the same one."""

_HASH_BATCH = 1 << 18  # Only this many rows are Python objects at one time.
# A rating and a prior enter an id as whole numbers, after multiplying by these.
_RATING_FACTOR = 1e6
_PRIOR_FACTOR = 1e15


def rows_of(reviews: Sequence[pb.NewReview]) -> pl.DataFrame:
    """Return the `ID_COLUMNS`, the `rating`, the `time` and the `_prior` of some events."""
    ids = {
        name: pl.Series([getattr(review, name) for review in reviews], dtype=pl.String)
        for name in ID_COLUMNS
    }
    microseconds = (numbers_of(reviews, "time") * 1e6).round().cast(pl.Int64)
    return pl.DataFrame(ids).with_columns(
        rating=numbers_of(reviews, "rating"),
        time=microseconds.cast(pl.Datetime("us")),
        _prior=numbers_of(reviews, "prior"),
    )


def reviews_of(rows: pl.DataFrame, further_kinds: Sequence[str]) -> list[pb.NewReview]:
    """Return the events that would bring some rows of a snapshot's table of reviews."""
    columns = numeric_columns(rows)
    if "time" in rows:
        rows = rows.with_columns(pl.col("time").dt.epoch("us") / 1e6)
    return [
        pb.NewReview(
            review_id=row["review_id"],
            reviewer_id=row["reviewer_id"],
            product_id=row["product_id"],
            rating=row.get("rating"),
            time=row.get("time"),
            prior=row.get("_prior"),
            columns={
                name: row[stored] for name, stored in columns.items() if row[stored] is not None
            },
            links={kind: row[f"{kind}_id"] for kind in further_kinds if row.get(f"{kind}_id")},
        )
        for row in rows.fill_nan(None).iter_rows(named=True)
    ]


def numeric_columns(reviews: pl.DataFrame) -> dict[str, str]:
    """Return the user's own numeric columns: each one's stored name, by its name as a feature."""
    numeric = [name for name, dtype in reviews.schema.items() if dtype.is_numeric()]
    names = {name: name for name in numeric if name != "rating" and not name.startswith("_")}
    if SCORE_COLUMN in reviews:
        names.setdefault(SCORE_COLUMN.removeprefix("_"), SCORE_COLUMN)
    return names


def stored_numeric_columns(snapshot: Snapshot) -> list[str]:
    """Return the names of a review network's `numeric_columns`, and read none of their cells."""
    with snapshot.files.reader("reviews.parquet") as file:
        return list(numeric_columns(pl.scan_parquet(file).collect_schema().to_frame()))


def numbers_of(reviews: Sequence[pb.NewReview], field: Any) -> pl.Series:
    """Return one optional field of some events, with null where it is not set."""
    values = [getattr(review, field) if review.HasField(field) else None for review in reviews]
    return pl.Series(values, dtype=pl.Float64)


def have_derived_ids(rows: pl.DataFrame) -> pl.Series:
    """Whether each row has an id that was derived from it."""
    digests = rows["review_id"].str.extract(DERIVED_ID)
    may_be_derived = digests.is_not_null()
    suspects = rows.filter(may_be_derived)
    is_digest = row_digests(suspects).bin.encode("hex") == digests.drop_nulls()
    # The placeholder that went into such a review's id is no longer known.
    is_by_nobody = suspects["reviewer_id"].str.starts_with(ACCOUNT_PREFIX)
    return may_be_derived.clone().scatter(may_be_derived.arg_true(), is_digest | is_by_nobody)


def row_digests(frame: pl.DataFrame) -> pl.Series:
    """Hash each row's reviewer, product, rating and time into eight bytes.

    Snapshots and users' records hold ids that are made of these: the recipe must never change.
    """

    def whole_number(column: str, value: pl.Expr) -> pl.Expr:
        return value.cast(pl.Int64, strict=False) if column in frame else pl.lit(None, pl.Int64)

    rating = whole_number("rating", (pl.col("rating") * _RATING_FACTOR).round())
    time = whole_number("time", pl.col("time").dt.epoch("us"))
    prior = whole_number("_prior", (pl.col("_prior") * _PRIOR_FACTOR).round())
    # Without a time, only the prior can tell a reviewer's second review from the first.
    prior_if_undated = pl.when(time.is_null()).then(prior)
    parts = (part.cast(pl.String).fill_null("") for part in (rating, time, prior_if_undated))
    key = pl.concat_str("reviewer_id", "product_id", *parts, separator="\0").cast(pl.Binary)
    digests = []
    for batch in frame.iter_slices(_HASH_BATCH):
        keys = batch.select(key).to_series().to_list()
        digests.append(pl.Series(list(map(xxhash.xxh3_64_digest, keys))))
    return pl.concat(digests) if digests else pl.Series(dtype=pl.Binary)
