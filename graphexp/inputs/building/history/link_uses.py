"""Keeps a build's table of the accounts that use each further link, or once did."""

from collections.abc import Iterable

import polars as pl

from graphexp.engine.graph.digests import id_digests
from graphexp.engine.snapshot.layout import LINK_USES_TABLE
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables import spilling

_USE = ("kind", "link", "account")


def count_link_uses(tables: Tables, reviews: pl.DataFrame, kinds: Iterable[str]) -> None:
    """Set the counts to those among `reviews`. Every earlier use stays, with a count of 0."""
    parts = []
    for kind in kinds:
        for rows in spilling.slices_of(reviews.select(f"{kind}_id", "reviewer_id")):
            links, accounts = map(id_digests, rows.drop_nulls())
            uses = pl.DataFrame({"link": links, "account": accounts})
            counts = uses.group_by("link", "account").len("reviews")
            parts.append(counts.select(pl.lit(kind).alias("kind"), pl.all()))
    if LINK_USES_TABLE in tables:
        parts.append(tables[LINK_USES_TABLE].with_columns(pl.col("reviews") * 0))
    if parts:
        tables[LINK_USES_TABLE] = pl.concat(parts).group_by(_USE).sum().sort(_USE)
