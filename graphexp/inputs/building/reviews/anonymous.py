"""Gives each of a table's reviews by nobody an account of its own."""

import numpy as np
import polars as pl

from graphexp.common.own_accounts import own_account
from graphexp.common.placeholders import (
    MISSING_SPELLINGS,
    NO_BREAK_SPACE,
    Placeholders,
    folded,
)
from graphexp.errors import quoted
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.summary import Summary

# One reviewer's share is implausible from this many reviews on, at each of these shares.
_IMPLAUSIBLE_FROM = ((10, 0.05), (1000, 0.01))
# It must also be this many times the others' mean, which spares a panel of few busy reviewers.
_TIMES_THE_MEAN = 10
_SAMPLE_SIZE = 20_000
_EXAMPLES = 3


def is_nobody(reviewer_ids: pl.Series, options: ReadOptions) -> pl.Series:
    """`Placeholders.is_nobody` for a whole column."""
    placeholders = _placeholders_of(options)

    def of_slice(ids: pl.Series) -> pl.Series:
        words = ids.str.to_lowercase().str.replace_all(NO_BREAK_SPACE, " ", literal=True)
        is_placeholder = words.is_in(list(placeholders.words)) | ids.is_in(MISSING_SPELLINGS)
        return is_placeholder & ~words.is_in(list(placeholders.real_words))

    return spilling.by_slices(of_slice, reviewer_ids)


def _placeholders_of(options: ReadOptions) -> Placeholders:
    return Placeholders(options.anonymous or (), options.not_anonymous or ())


def with_own_accounts(
    reviews: pl.DataFrame, options: ReadOptions, summary: Summary, kind: str = "reviews"
) -> pl.DataFrame:
    """Give each review by nobody an account of its own. `kind` is what the summary calls them."""
    by_nobody = is_nobody(reviews["reviewer_id"], options)
    count = int(by_nobody.sum())
    if not count:
        return reviews
    counts = _counts_of(spilling.keep(reviews["reviewer_id"], by_nobody))
    words = quoted_names(counts["id"].to_list(), _EXAMPLES).replace("''", "empty")
    summary.count_rule(
        "anonymous_reviews",
        count,
        f"{kind}: reviews with no real reviewer, each given an account of its own: {{}} ({words}). "
        "BP judges them as first reviews. If a name is one account, give --not-anonymous NAME.",
    )
    if count == reviews.height > 1:
        summary.warnings.append(
            "No review has a real reviewer, so BP cannot weigh any account's history. If another "
            "column identifies the accounts, name it with --column reviewer=NAME."
        )
    accounts = spilling.by_slices(
        _with_accounts, reviews["reviewer_id"], reviews["review_id"], by_nobody
    )
    return reviews.with_columns(accounts)


def _with_accounts(
    reviewer_ids: pl.Series, review_ids: pl.Series, by_nobody: pl.Series
) -> pl.Series:
    accounts = [own_account(review_id) for review_id in review_ids.filter(by_nobody)]
    return reviewer_ids.clone().scatter(by_nobody.arg_true(), pl.Series(accounts, dtype=pl.String))


def _counts_of(ids: pl.Series) -> pl.DataFrame:
    """Return each `id` and its `count`, the most frequent first. There must be few."""
    by_slice = pl.concat(some.alias("id").value_counts() for some in spilling.slices_of(ids))
    return by_slice.group_by("id").sum().sort("count", "id", descending=True)


def warn_of_dominant_reviewers(
    reviewer_ids: pl.Series, options: ReadOptions, summary: Summary
) -> None:
    """A placeholder that is not known still shows, by the share of the reviews that it holds."""
    total = len(reviewer_ids)
    for reviewer_id, count in dominant_ids(reviewer_ids):
        if folded(reviewer_id) not in _placeholders_of(options).real_words:
            summary.warnings.append(
                f"The reviewer {quoted(reviewer_id)} wrote {count:,} of the {total:,} reviews "
                f"({count / total:.0%}). BP gives all of an account's reviews nearly one belief, "
                "which for so many is almost always genuine, so spam among them goes unflagged. If "
                "that name stands for nobody, give it as --anonymous NAME; if it is one account, "
                "as --not-anonymous NAME."
            )


def dominant_ids(ids: pl.Series) -> list[tuple[str, int]]:
    """Return the first few ids that hold an implausible share of the cells, with their counts."""
    total = len(ids)
    fewest = min(max(count, share * total) for count, share in _IMPLAUSIBLE_FROM)
    # Counting is slow, and a sample nearly always shows it to be needless.
    suspects = ids
    if total > _SAMPLE_SIZE:
        rows = np.random.default_rng(0).integers(total, size=_SAMPLE_SIZE)
        sampled = ids.gather(rows).alias("id").value_counts()
        frequent = sampled.filter(pl.col("count") >= _SAMPLE_SIZE * fewest / total / 2)["id"]
        if frequent.is_empty():
            return []
        suspects = spilling.keep(ids, ids.is_in(frequent.implode()))
    busiest = _counts_of(suspects).filter(pl.col("count") >= fewest)
    other_ids = max(len(partitions.distinct(ids)) - 1, 1)
    return [
        (each, count)
        for each, count in busiest.head(_EXAMPLES).iter_rows()
        if count >= _TIMES_THE_MEAN * (total - count) / other_ids
    ]
