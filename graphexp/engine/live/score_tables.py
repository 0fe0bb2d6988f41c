"""What detectors other than the serving one say of reviews, as records and as a table."""

import numpy as np
import polars as pl

NO_VERDICT = -1

RECORD = np.dtype(
    [
        ("review", "<u8"),  # The digest of its id.
        ("position", "<i8"),
        ("score", "<f8"),  # NaN if there is none.
        ("flagged", "i1"),  # 0, 1 or `NO_VERDICT`.
    ]
)
"""One thing that one detector said. A stored format, under the version of the journal."""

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


def standing_scores(detector: str, records: bytes) -> pl.DataFrame:
    """Return the table of one detector's records, which come oldest first."""
    unpacked = np.frombuffer(records, RECORD)
    said = pl.DataFrame({name: unpacked[name].copy() for name in RECORD.names or ()}).with_columns(
        pl.col("score").fill_nan(None),
        flagged=pl.when(pl.col("flagged") != NO_VERDICT).then(pl.col("flagged") == 1),
    )
    standing = said.group_by("review").agg(
        pl.col("position", "score", "flagged").last(),
        pl.col("score", "flagged").first().name.prefix("first_"),
    )
    return standing.select(pl.lit(detector).alias("detector"), pl.all()).sort("review")
