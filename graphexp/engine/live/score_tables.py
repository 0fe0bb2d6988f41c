"""What detectors other than the serving one say of reviews, as a table."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.detectors import OWN
from graphexp.engine.live.score_records import FROM_TABLES, NO_VERDICT, RECORD
from graphexp.engine.snapshot.layout import CELL_COLUMNS

SAYS_SOMETHING = pl.col("score").is_not_null() | pl.col("flagged").is_not_null()

SCHEMA = pl.Schema(
    {
        "detector": pl.String,
        "review": pl.UInt64,
        "position": pl.Int64,
        "score": pl.Float64,
        "flagged": pl.Boolean,
        "first_score": pl.Float64,
        "first_flagged": pl.Boolean,
    }
)
"""A row for each detector and review, sorted by both. `position` is that of its last word.

A row has a score, a verdict or both. A review that came before a shadow has no first ones of that.
"""
NO_SCORES = SCHEMA.to_frame()

IS_BARE_CELL = (pl.col("position") == FROM_TABLES) & pl.col("flagged").is_null()
"""Of "own". The event that repeats such a score takes its place as the first word, since a review
can bring the score with it, and only that event can bring the verdict."""


def standing_scores(detector: str, records: bytes) -> pl.DataFrame:
    """Return the table of one detector's records. Of two at one position, the later counts."""
    unpacked = np.frombuffer(records, RECORD)
    said = pl.DataFrame({name: unpacked[name].copy() for name in RECORD.names or ()}).with_columns(
        pl.col("score").fill_nan(None),
        flagged=pl.when(pl.col("flagged") != NO_VERDICT).then(pl.col("flagged") == 1),
    )
    said = said.sort("review", "position", maintain_order=True)
    if detector == OWN:
        is_repeated = (
            pl.col(name).eq_missing(pl.col(name).shift(-1)) for name in ("review", "score")
        )
        said = said.remove(IS_BARE_CELL, *is_repeated)
    standing = said.group_by("review").agg(
        pl.col("position", "score", "flagged").last(),
        pl.col("score", "flagged").first().name.prefix("first_"),
    )
    return standing.select(pl.lit(detector).alias("detector"), pl.all()).sort("review")


def followed_by(earlier: pl.DataFrame, later: pl.DataFrame) -> pl.DataFrame:
    """Join two tables. Of several rows for one detector and review, the first keeps its first word.

    The last of them gives the last word.
    """
    by_review = pl.concat([earlier, later]).group_by("detector", "review")
    standing = by_review.agg(
        pl.col("position", "score", "flagged").last(),
        pl.col("first_score", "first_flagged").first(),
    )
    return standing.sort("detector", "review")


def built_rows(said: pl.DataFrame) -> pl.DataFrame:
    """Return the rows for what a build brings: each `detector`, `review`, `score` and `flagged`."""
    rows = said.filter(SAYS_SOMETHING)
    rows = rows.with_columns(position=FROM_TABLES, first_score="score", first_flagged="flagged")
    return rows.select(SCHEMA.names()).cast(SCHEMA)


def cells_of(reviews: pl.DataFrame) -> pl.DataFrame:
    """Return the `score` and the `flagged` in each review's `CELL_COLUMNS`, which may be absent."""
    blank = pl.repeat(None, reviews.height, eager=True)
    score, flagged = (reviews.get_column(name, default=blank) for name in CELL_COLUMNS)
    return pl.DataFrame({"score": score.cast(pl.Float64), "flagged": flagged.cast(pl.Boolean)})


def rows_of_cells(reviews: pl.DataFrame, digests: pl.Series) -> pl.DataFrame:
    """Return the rows that some reviews' `CELL_COLUMNS` stand for, in the order of the reviews."""
    return built_rows(cells_of(reviews).with_columns(detector=pl.lit(OWN), review=digests))


def as_records(rows: pl.DataFrame) -> tuple[NDArray[np.void], NDArray[np.void]]:
    """Return the first and the last word of each row. The table has no position for the first."""
    first, last = np.zeros(rows.height, RECORD), np.zeros(rows.height, RECORD)
    for records, prefix in ((first, "first_"), (last, "")):
        records["review"] = rows["review"].to_numpy()
        records["score"] = rows[f"{prefix}score"].to_numpy()
        records["flagged"] = rows[f"{prefix}flagged"].cast(pl.Int8).fill_null(NO_VERDICT).to_numpy()
    first["position"], last["position"] = FROM_TABLES, rows["position"].to_numpy()
    return first, last
