"""Finds the cells that are an erased id, of which only the digest is known."""

from collections.abc import Collection, Set

import polars as pl

from graphexp.engine.graph.digests import are_among, id_digests
from graphexp.inputs.tables import spilling


def names_one_of(cells: pl.Series, digests: Set[int]) -> pl.Series:
    """The cells are ids, or their digests."""

    def of_slice(some: pl.Series) -> pl.Series:
        is_text = some.dtype == pl.String
        own = id_digests(some.fill_null("")) if is_text else some.fill_null(0).to_numpy()
        return pl.Series(are_among(own, digests))

    return spilling.by_slices(of_slice, cells)


def own_text_columns(table: pl.DataFrame, kinds: Collection[str]) -> list[str]:
    ids = {f"{kind}_id" for kind in ("review", *kinds)}
    return [name for name in table.select(pl.selectors.string()).columns if name not in ids]


def without_mentions(rows: pl.DataFrame, ids: Set[int], kinds: Collection[str]) -> pl.DataFrame:
    """Empty the cells that are one of the ids, as in a column of what each review replies to."""
    for name in own_text_columns(rows, kinds) if ids else ():
        if (is_id := names_one_of(rows[name], ids)).any():
            rows = rows.with_columns(pl.when(~is_id).then(name))
    return rows
