"""Takes erased accounts out of a build's tables."""

from collections.abc import Collection, Set
from dataclasses import replace

import polars as pl

from graphexp.engine.graph.digests import id_digests
from graphexp.engine.snapshot.erased import Erased
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    DECISIONS_TABLE,
    FIRST_FLAGS_TABLE,
    LINK_USES_TABLE,
    REMOVED_REVIEWS_TABLE,
)
from graphexp.errors import InputError
from graphexp.inputs.building.columns.erased_cells import names_one_of, without_mentions
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary

_KEPT_IF_EMPTY = ("reviews", ARRIVALS_TABLE, FIRST_FLAGS_TABLE, LINK_USES_TABLE)


def without_erased(tables: Tables, erased: Erased, kinds: Collection[str]) -> Tables:
    """Return new tables. One that has nothing of those accounts is the very same object.

    `kinds` has the graph's kinds of link.
    """
    if not erased:
        return tables
    rows = tables["reviews"]
    is_erased = names_one_of(rows["reviewer_id"], erased.accounts)
    is_erased |= names_one_of(rows["review_id"], erased.reviews)
    reviews = erased.reviews | set(id_digests(rows["review_id"].filter(is_erased)).tolist())
    if (removed := tables.get(REMOVED_REVIEWS_TABLE)) is not None:
        reviews |= set(
            removed["_review"].filter(names_one_of(removed["_reviewer"], erased.accounts))
        )

    kept = {"reviews": _without(rows, is_erased)}
    for name in tables.keys() - kept.keys():
        kept[name] = tables[name]
        for column, digests in _naming_columns(tables[name], erased.accounts, reviews).items():
            kept[name] = _without(kept[name], names_one_of(kept[name][column], digests))
    for name in kept.keys() & {"reviews", REMOVED_REVIEWS_TABLE}:
        kept[name] = without_mentions(kept[name], replace(erased, reviews=reviews), kinds)
    if DECISIONS_TABLE in kept:
        kept[DECISIONS_TABLE] = _other_decisions(kept, erased, reviews)
    return {
        name: kept[name]
        for name in tables
        if kept[name].height or kept[name] is tables[name] or name in _KEPT_IF_EMPTY
    }


def leave_out_erased(
    tables: Tables, erased: Erased, kinds: Collection[str], summary: Summary
) -> Tables:
    """The same for a build, whose summary counts the rows."""
    kept = without_erased(tables, erased, kinds)
    if kept["reviews"].is_empty():
        raise InputError("Every review is by an account that has been erased. Give other reviews.")
    text = "reviews: rows left out, since their accounts have been erased: {}."
    summary.count_rule("erased_reviews", tables["reviews"].height - kept["reviews"].height, text)
    return kept


def _naming_columns(
    table: pl.DataFrame, accounts: Set[int], reviews: Set[int]
) -> dict[str, Set[int]]:
    """Return the columns by which a table names an account or a review, with those digests."""
    # A removed review's row also has the user's own columns, which may have any name.
    columns = ["_review"] if "_review" in table else table.columns
    by_column = dict.fromkeys(("reviewer_id", "account"), accounts)
    by_column |= dict.fromkeys(("review_id", "review", "_review"), reviews)
    return {column: by_column[column] for column in columns if column in by_column}


def _other_decisions(tables: Tables, erased: Erased, reviews: Set[int]) -> pl.DataFrame:
    table = tables[DECISIONS_TABLE]
    kinds, targets = table["kind"], table["target"]
    on_links = ~kinds.is_in(["review", "reviewer"]) & names_one_of(targets, erased.links)
    unused_links = {
        target
        for kind, target, link in table.filter(on_links)
        .select("kind", "target", "target_id")
        .rows()
        if not _is_used(tables, kind, target, link)
    }
    is_erased = on_links & names_one_of(targets, unused_links)
    is_erased |= (kinds == "review") & names_one_of(targets, reviews)
    is_erased |= (kinds == "reviewer") & names_one_of(targets, erased.accounts)
    table = _without(table, is_erased)
    reasons = {each: erased.reason_without_ids(each) for each in table["reason"].unique()}
    changed = {before: after for before, after in reasons.items() if before != after}
    return table.with_columns(pl.col("reason").replace(changed)) if changed else table


def _is_used(tables: Tables, kind: str, digest: int, link: str) -> bool:
    """The latest reviews are not yet counted among the uses."""
    uses, reviews = tables.get(LINK_USES_TABLE), tables["reviews"]
    if uses is not None and names_one_of(uses["link"], {digest}).any():
        return True
    return f"{kind}_id" in reviews and link in reviews[f"{kind}_id"]


def _without(table: pl.DataFrame, is_erased: pl.Series) -> pl.DataFrame:
    return spilling.keep(table, ~is_erased) if is_erased.any() else table
