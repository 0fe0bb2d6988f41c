"""Gives an id to each review that the table leaves without one."""

from collections.abc import Iterator

import numpy as np
import polars as pl
import xxhash

from graphexp.common.placeholders import ACCOUNT_PREFIX
from graphexp.engine.model import scratch
from graphexp.engine.snapshot.layout import SCORE_COLUMN, WEIGHT_COLUMN
from graphexp.inputs.building import partitions
from graphexp.inputs.building.copies import count_copies, find_copies
from graphexp.inputs.building.numbering import ROW
from graphexp.inputs.tables import spilling, values
from graphexp.inputs.tables.table import Table

_HASH_BATCH = 1 << 18  # Only this many rows are Python objects at one time.
# A rating and a prior enter an id as whole numbers, after multiplying by these.
_RATING_FACTOR = 1e6
_PRIOR_FACTOR = 1e15


def with_review_ids(frame: pl.DataFrame, table: Table) -> pl.DataFrame:
    """Add the column `review_id` to the table's parsed rows. The rows may change their order."""
    if "review" in table:
        given_ids = values.ids(table["review"], required=False)
        frame = spilling.frame_of({**frame.to_dict(), "review_id": given_ids})
        lacking = frame["review_id"].is_null()
        if not lacking.any():
            return frame
        derived = _with_derived_ids(spilling.keep(frame, lacking), table)
        frame = spilling.stack([spilling.keep(frame, ~lacking), derived])
        derived_count = frame.height - int((~lacking).sum())
    else:
        frame = _with_derived_ids(frame, table)
        derived_count = frame.height
    text = "reviews: ids derived from the content of their rows: {}."
    table.origin.summary.count_rule("derived_review_ids", derived_count, text)
    return frame


def have_derived_ids(rows: pl.DataFrame) -> pl.Series:
    """Whether each of some stored rows has an id that was derived from it."""
    digests = rows["review_id"].str.extract(r"^([0-9a-f]{16})(?:-\d+)?$")
    may_be_derived = digests.is_not_null()
    suspects = rows.filter(may_be_derived)
    is_digest = _row_digests(suspects).bin.encode("hex") == digests.drop_nulls()
    # The placeholder that went into such a review's id is no longer known.
    is_by_nobody = suspects["reviewer_id"].str.starts_with(ACCOUNT_PREFIX)
    return may_be_derived.clone().scatter(may_be_derived.arg_true(), is_digest | is_by_nobody)


def _with_derived_ids(frame: pl.DataFrame, table: Table) -> pl.DataFrame:
    """Derive each id from its own row only, so that it outlasts reordering and additions.

    Snapshots and users' records hold these ids: the recipe must never change.
    """
    digests = spilling.by_slices(_row_digests, frame)
    frame = frame.with_columns(
        review_id=spilling.by_slices(lambda some: some.bin.encode("hex"), digests)
    )
    shares_id = _are_repeated(digests)
    if not shares_id.any():
        return frame

    def parts() -> Iterator[pl.DataFrame]:
        yield from spilling.slices_of(spilling.keep(frame, ~shares_id))
        copy_count = 0
        for twins in partitions.by_key(spilling.keep(frame, shares_id), "review_id"):
            is_copy = find_copies(twins, table)
            copy_count += int(is_copy.sum())
            yield _with_numbered_ids(
                twins.filter(~is_copy) if table.origin.options.repeats else twins
            )
        count_copies(copy_count, table)

    return spilling.stack(parts())


def _are_repeated(digests: pl.Series) -> pl.Series:
    hashes = spilling.by_slices(lambda some: some.bin.reinterpret(dtype=pl.UInt64), digests)
    ascending = spilling.as_array(hashes, np.uint64)
    ascending.sort()
    repeats = scratch.indices_where(np.equal, ascending[:-1], ascending[1:])
    return partitions.are_among(hashes, spilling.as_column(scratch.take(ascending, repeats)))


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
