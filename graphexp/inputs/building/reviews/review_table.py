"""Reads a review table, and settles the roles that the names of its columns leave open."""

import re
from dataclasses import replace

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.reviews.anonymous import is_nobody
from graphexp.inputs.building.reviews.links import Links
from graphexp.inputs.tables import dates, spilling, values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import is_free_text, simplified
from graphexp.inputs.tables.table import Column, Table
from graphexp.inputs.tables.text import cleaned

SOLE_PRODUCT = "product"
"""The id of a table's one product, if the user gives none."""

_PRODUCT_WORDS = re.compile(
    r"(product|prod|item|sku|asin|business|shop|store|seller|hotel|restaurant|place|listing|movie"
    r"|book|game|venue|app|package)(id|code|key|no|number|name|title|slug|handle|url)?$"
)
# Few people review one product twice. If more rows than this would, there are several products.
_MOST_SECOND_REVIEWS = 0.2


def read_review_table(
    reader: Reader, source: TableSource, links: Links, *, may_name_product: bool
) -> Table:
    """Return a table that has a reviewer, a product, and a column for each of the `links`.

    `may_name_product` says whether `SOLE_PRODUCT` can stand for a product that has no id. It cannot
    where the reviews join those of other products.
    """
    table = _with_score_as_rating(reader.read(source, links.schema()))
    links.check_columns_found(table)
    _point_out_unused_times(table)
    product_id = reader.options.product_id
    if "product" in table:
        if product_id is not None:
            raise InputError(
                f"{table.origin.name} has the product column {table['product'].heading}. Leave out "
                "--product-id, or ignore that column with --column product= (nothing after the "
                "equals sign)."
            )
        return table
    if product_id is None:
        _check_is_one_product(table, may_name_product)
    sole_id = SOLE_PRODUCT if product_id is None else cleaned(str(product_id))
    if not sole_id:
        raise InputError("--product-id is empty; give the product's id.")
    reader.summary.note(f"reviews: all are of one product, {quoted(sole_id)}.")
    cells = spilling.repeat(sole_id, len(table), pl.String)
    product = Column(cells, "--product-id", table.origin)
    return replace(table, roles=table.roles | {"product": product})


def _with_score_as_rating(table: Table) -> Table:
    """Decide what a column named "score" is, unless the rating or the prior is found elsewhere."""
    decided_roles = {*table.roles, *table.origin.options.columns}
    name = next((name for name in table.others if simplified(name) == "score"), None)
    if name is None or not len(table) or "rating" in decided_roles or "prior" in decided_roles:
        return table
    others = dict(table.others)
    column = others.pop(name)
    if not (_leading_numbers(column) > 1).any():
        raise InputError(
            f"{table.origin.name}: the column {column.heading} could be the rating or the spam "
            "prior. Say which with --column rating=score or --column prior=score, or neither "
            "with --column rating=."
        )
    column.note(
        "read as the rating, since no prior is above 1. If it is your detector's score, give "
        "--column detector_score=score."
    )
    return Table(table.roles | {"rating": column}, others, table.origin)


def _leading_numbers(column: Column) -> pl.Series:
    """The number that each cell starts with. A percentage gives none, as it may be a prior."""
    if column.cells.dtype.is_nested():
        return pl.Series(dtype=pl.Float64)

    def leading_numbers(cells: pl.Series) -> pl.Series:
        number = cells.str.extract(r"^(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(?:$|/|\s[^%])")
        return number.str.replace(",", ".").cast(pl.Float64, strict=False)

    return spilling.by_slices(leading_numbers, values.as_text(column))


def _point_out_unused_times(table: Table) -> None:
    if "time" not in table and "time" not in table.origin.options.columns:
        names = [name for name, column in table.others.items() if dates.looks_like_times(column)]
        if names:
            table.origin.summary.note(
                f"reviews: no column is known as the time, but there are dates in "
                f"{quoted_names(names)}. To use one for the priors, give --column time=NAME."
            )


def _check_is_one_product(table: Table, may_name_product: bool) -> None:
    """Refuse a table that shows signs of several products, and warn if it only may have them."""
    origin = table.origin
    remedy = (
        "Name the product's column with --column product=NAME. If all the reviews are of one "
        "product, give its id with --product-id ID."
    )
    names = [column.name for column in (*table.roles.values(), *table.others.values())]
    missing = f"{origin.name} has no product column; its columns are {quoted_names(names)}."
    if not may_name_product:
        raise InputError(f"{missing} {remedy}")
    if origin.options.columns.get("product", origin.options.columns.get("reviews.product")) == "":
        return
    candidates = [name for name in table.others if not is_free_text(name)]
    varying = [name for name in candidates if _varies(table.others[name].cells)]
    has_telling_name = any(_PRODUCT_WORDS.search(simplified(name)) for name in candidates)
    if has_telling_name or (varying and _share_of_second_reviews(table) > _MOST_SECOND_REVIEWS):
        raise InputError(f"{missing} {remedy}")
    if varying or len(origin.parts) > 1:
        origin.summary.warnings.append(
            f"{missing} So all its reviews are taken to be of one product. {remedy}"
        )


def _varies(cells: pl.Series) -> bool:
    return pl.concat(some.unique().head(2) for some in spilling.slices_of(cells)).n_unique() > 1


def _share_of_second_reviews(table: Table) -> float:
    """The share of the reviews that follow another by the same reviewer. Copies do not count."""
    columns = {role: column.cells for role, column in table.roles.items()}
    reviewer_ids = spilling.by_slices(
        lambda some: some.fill_null(""), values.as_text(table["reviewer"])
    )
    known = spilling.keep(
        spilling.frame_of(columns), ~is_nobody(reviewer_ids, table.origin.options)
    )
    review_count = sum(part.n_unique() for part in partitions.by_key(known, *known.columns))
    return 1 - len(partitions.distinct(known["reviewer"])) / review_count if review_count else 0.0
