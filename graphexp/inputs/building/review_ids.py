"""Gives an id to each review that the table leaves without one."""

import polars as pl
import xxhash

from graphexp.engine.snapshot.layout import SCORE_COLUMN, WEIGHT_COLUMN
from graphexp.inputs.building.copies import without_unwanted_copies
from graphexp.inputs.building.numbering import ROW
from graphexp.inputs.tables import values
from graphexp.inputs.tables.table import Table

_HASH_BATCH = 1 << 18  # Only this many rows are Python objects at one time.
# A rating and a prior enter an id as whole numbers, after multiplying by these.
_RATING_FACTOR = 1e6
_PRIOR_FACTOR = 1e15


def with_review_ids(frame: pl.DataFrame, table: Table) -> pl.DataFrame:
    """Add the column `review_id` to the table's parsed rows. The rows may change their order."""
    if "review" in table:
        frame = frame.with_columns(review_id=values.ids(table["review"], required=False))
        lacking = frame["review_id"].is_null()
        if not lacking.any():
            return frame
        frame = pl.concat([frame.filter(~lacking), _with_derived_ids(frame.filter(lacking), table)])
        derived_count = frame.height - int((~lacking).sum())
    else:
        frame = _with_derived_ids(frame, table)
        derived_count = frame.height
    text = "reviews: ids derived from the content of their rows: {}."
    table.origin.summary.count_rule("derived_review_ids", derived_count, text)
    return frame


def _with_derived_ids(frame: pl.DataFrame, table: Table) -> pl.DataFrame:
    """Derive each id from its own row only, so that it outlasts reordering and additions.

    Snapshots and users' records hold these ids: the recipe must never change.
    """
    digests = _row_digests(frame)
    frame = frame.with_columns(review_id=digests.bin.encode("hex"))
    hashes = digests.bin.reinterpret(dtype=pl.UInt64)
    sorted_hashes = hashes.sort()
    repeated_hashes = sorted_hashes.filter(sorted_hashes == sorted_hashes.shift())
    shares_id = hashes.is_in(repeated_hashes.implode())
    if not shares_id.any():
        return frame
    twins = without_unwanted_copies(frame.filter(shares_id), table)
    return pl.concat([frame.filter(~shares_id), _with_numbered_ids(twins)])


def _row_digests(frame: pl.DataFrame) -> pl.Series:
    """Hash each row's reviewer, product, rating and time into eight bytes."""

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


def _name_in_recipe(column: str) -> str:
    """These two columns count under the names of their roles, as a user's own column would."""
    return column.lstrip("_") if column in (SCORE_COLUMN, WEIGHT_COLUMN) else column


def _with_numbered_ids(frame: pl.DataFrame) -> pl.DataFrame:
    """Append -2, -3 and so on to the id of each further row that has the same one."""
    # The rows are numbered in the order of their content, which reordering the table cannot change.
    frame = frame.sort(sorted(set(frame.columns) - {ROW}, key=_name_in_recipe))
    number = pl.int_range(1, pl.len() + 1).over("review_id")
    numbered = pl.when(number > 1).then(pl.format("{}-{}", "review_id", number))
    return frame.with_columns(review_id=numbered.otherwise("review_id"))
