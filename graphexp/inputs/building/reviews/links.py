"""The further links of reviews, such as devices: their columns, and the ids of their nodes.

Their values are personal data, so no note or message quotes one.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from graphexp.common.links import link_id, links_nobody
from graphexp.engine.graph import scratch
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.numbering import NOT_FOUND, positions
from graphexp.inputs.building.columns.own_columns import own_columns
from graphexp.inputs.building.reviews.anonymous import dominant_ids
from graphexp.inputs.tables import spilling, values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.schemas import REVIEWS, Schema, link_role
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Column, Table


@dataclass(frozen=True)
class Links:
    """The further kinds of link of one build or ingest, and how to read them."""

    known: Mapping[str, str] = field(default_factory=dict)
    """Each kind that the graph has already, with the column that it was built from."""
    given: Mapping[str, str] = field(default_factory=dict)
    """The column that the user now gives for a kind. Empty if the table has none."""
    key: bytes | None = field(default=None, repr=False)
    lacks_key: bool = False
    """Whether the graph's values are hashed, and the key is not given."""

    @property
    def kinds(self) -> list[str]:
        return list({**self.known, **self.given})

    @property
    def stored_names(self) -> list[str]:
        return [stored_name(kind) for kind in self.kinds]

    def schema(self) -> Schema:
        """Return that of a review table with these links."""
        choices: dict[str, tuple[str, ...]] = {
            kind: tuple(dict.fromkeys(filter(None, (column, stored_name(kind), kind))))
            for kind, column in self.known.items()
        }
        choices |= {kind: (column,) if column else () for kind, column in self.given.items()}
        return replace(REVIEWS, links=choices)

    def check_columns_found(self, table: Table) -> None:
        """Refuse a table whose reviews would silently be left without a kind of link."""
        for kind, choices in self.schema().links.items():
            if choices and link_role(kind) not in table:
                names = [each.name for each in (*table.roles.values(), *table.others.values())]
                raise InputError(
                    f"{table.origin.name} has no column {quoted(choices[0])} for the link {kind}; "
                    f"its columns are {quoted_names(list(filter(None, names)))}. Name the right "
                    f"one with --link {kind}=COLUMN. If these reviews have no such link, give "
                    f"--link {kind}= (nothing after the equals sign)."
                )

    def read(self, table: Table) -> dict[str, pl.Series]:
        """Return each kind's node ids by their stored name, with null where a review has none."""
        columns = {}
        for kind in self.kinds:
            if link_role(kind) in table:
                column = table[link_role(kind)]
                ids = self.node_ids(column)
                _count_links(kind, column, ids)
            else:
                ids = spilling.repeat(None, len(table), pl.String)
            columns[stored_name(kind)] = ids
        return columns

    def node_ids(self, column: Column) -> pl.Series:
        """Read a column of link values as ids, with null for those that link nobody."""
        cells = values.as_text(column)
        is_nobody = spilling.by_slices(_are_nobody, cells)
        if column.cells.dtype.is_float():  # Only the numbers show whether they were rounded.
            cells = column.cells
        real = replace(column, cells=values.without_cells(cells, is_nobody), is_personal=True)
        ids = values.given_ids(real)
        if self.lacks_key and ids.count():
            raise InputError(
                "The graph's links are stored as keyed hashes, so further values need the same "
                "key. Give it with --link-key-file FILE."
            )
        return ids if self.key is None else spilling.by_slices(self._hashed, ids)

    def as_own_columns(self, table: Table) -> dict[str, pl.Series]:
        """Return the links' columns as a build without these links would have kept them."""
        columns = (table[role] for role in map(link_role, self.kinds) if role in table)
        named = Table({}, {column.name: column for column in columns if column.name}, table.origin)
        return own_columns(named.with_summary(Summary()), reserved=())

    def _hashed(self, ids: pl.Series) -> pl.Series:
        distinct = ids.drop_nulls().unique()
        hashes = pl.Series([link_id(value, self.key) for value in distinct], dtype=pl.String)
        return ids.replace(distinct, hashes)


NO_LINKS = Links()


def stored_name(kind: str) -> str:
    """Return the name of a kind's column in a snapshot's table of reviews."""
    return f"{kind}_id"


def with_links_of(
    source: pl.DataFrame, reviews: pl.DataFrame, names: Iterable[str]
) -> pl.DataFrame:
    """Return the reviews, with each link that one lacks and that its row in `source` has."""
    with_gaps = [name for name in names if name in source and reviews[name].has_nulls()]
    if not with_gaps:
        return reviews
    places = positions(reviews["review_id"], source["review_id"])
    if not scratch.count_where(lambda some: some != NOT_FOUND, places):
        return reviews
    rows = spilling.by_slices(
        lambda some: some.replace(NOT_FOUND, None), spilling.as_column(places)
    )
    return reviews.with_columns(
        spilling.by_slices(pl.Series.fill_null, reviews[name], spilling.take(source[name], rows))
        for name in with_gaps
    )


def _are_nobody(cells: pl.Series) -> pl.Series:
    placeholders = [value for value in cells.drop_nulls().unique() if links_nobody(value)]
    return cells.is_in(placeholders)


def _count_links(kind: str, column: Column, ids: pl.Series) -> None:
    summary, subject = column.origin.summary, f"{column.origin.kind}, {link_role(kind)}"
    empty_count = values.as_text(column).null_count()
    for rule, count, what in (
        (f"{kind}_links", ids.count(), "reviews that have one"),
        (f"empty_{kind}_links", empty_count, "empty cells, which link nobody"),
        (
            f"placeholder_{kind}_links",
            ids.null_count() - empty_count,
            "placeholders such as 0.0.0.0 or unknown, which link nobody",
        ),
    ):
        summary.count_rule(rule, count, f"{subject}: {what}: {{}}.")
    present = spilling.keep(ids, ids.is_not_null())
    if len(ids) and present.is_empty():
        summary.warnings.append(
            f"The column {column.heading} holds no {kind}, only empty cells or placeholders, so "
            f"it links no review. Check --link {kind}=COLUMN."
        )
    elif dominant := dominant_ids(present):
        value, count = dominant[0]
        place = column.origin.place((ids == value).arg_true()[0])
        summary.warnings.append(
            f"One value in the column {column.heading} links {count:,} of the {len(present):,} "
            f"reviews that have one ({count / len(present):.0%}), as in {place}. "
            "It may be a ring. If it stands for nobody, or for your own proxy, empty those cells."
        )
