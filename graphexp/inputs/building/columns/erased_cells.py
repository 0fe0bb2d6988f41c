"""Finds the cells that are an erased id, of which only the digest is known."""

from collections.abc import Collection, Set

import polars as pl

from graphexp.common.id_mentions import kind_in_column
from graphexp.engine.graph.digests import are_among, id_digests
from graphexp.engine.snapshot.erased import Erased
from graphexp.inputs.tables import spilling


def names_one_of(cells: pl.Series, digests: Set[int]) -> pl.Series:
    """The cells are ids, or their digests."""

    def of_slice(some: pl.Series) -> pl.Series:
        is_text = some.dtype == pl.String
        own = id_digests(some.fill_null("")) if is_text else some.fill_null(0).to_numpy()
        return pl.Series(are_among(own, digests))

    return spilling.by_slices(of_slice, cells)


def own_columns_with_names(table: pl.DataFrame, kinds: Collection[str]) -> list[str]:
    """Return the user's columns of text, and those of whole numbers that are named as ids."""
    ids = {f"{kind}_id" for kind in ("review", *kinds)}
    return [
        name
        for name, dtype in table.schema.items()
        if name not in ids and (dtype == pl.String or (dtype.is_integer() and kind_in_column(name)))
    ]


def mentions_in(cells: pl.Series, erased: Erased) -> list[str]:
    """Return the values of a user's column that stand for erased accounts or reviews."""
    texts = cells.cast(pl.String)
    alike = texts.filter(names_one_of(texts, erased.accounts | erased.reviews)).unique()
    return [text for text in alike.drop_nulls() if erased.is_in_cell(cells.name, text)]


def without_mentions(rows: pl.DataFrame, erased: Erased, kinds: Collection[str]) -> pl.DataFrame:
    """Empty the cells that stand for one, as in a column of what each review replies to."""
    for name in own_columns_with_names(rows, kinds) if erased else ():
        if mentions := mentions_in(rows[name], erased):
            rows = rows.with_columns(
                pl.when(~pl.col(name).cast(pl.String).is_in(mentions)).then(name)
            )
    return rows
