"""Reads a table of moderators' decisions, for a build or for `graphexp ingest`."""

from dataclasses import replace

import polars as pl

from graphexp.common.events import MAX_AUTHOR_BYTES, MAX_REASON_BYTES
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.numbering import with_row_numbers
from graphexp.inputs.building.reviews.links import Links
from graphexp.inputs.building.reviews.side_tables import refuse_accounts_as_reviews
from graphexp.inputs.tables import dates, label_words, spam_columns, values
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import DECISIONS
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Column, Table

_OWN_KINDS = ("review", "reviewer")
"""Each of these may have a column of its own, in place of `target_id` and `kind`."""
_OTHER_WORDS = {"account": "reviewer", "user": "reviewer"}


def read_decision_table(reader: Reader, source: TableSource) -> Table:
    """Return a table that has a column of targets."""
    table = reader.read(source, DECISIONS)
    name = table.origin.name
    if table.roles.keys().isdisjoint(("target", *_OWN_KINDS)):
        raise InputError(
            f"{name} has no column that says what is decided: review_id, reviewer_id, or target_id "
            "with kind. Name it with --column decisions.review=NAME, --column "
            "decisions.reviewer=NAME or --column decisions.target=NAME."
        )
    if "product" in table and table.roles.keys().isdisjoint(("review", "target", "kind")):
        raise InputError(
            f"{name} has reviewers and products but no review ids, so its decisions could be on "
            "reviews or on whole accounts. Add a review_id column, or for accounts give --column "
            "decisions.product= (nothing after the equals sign)."
        )
    reader.note_unused_columns(table)
    if not len(table):
        reader.summary.warnings.append(f"{name} holds no decision.")
    return table


def decision_rows(table: Table, links: Links) -> pl.DataFrame:
    """Return `ROW` and the fields of a `Decision`, in the table's order. Times are Unix seconds."""
    kinds = _kinds(table, links)
    columns = {
        "kind": kinds,
        "target_id": _target_ids(table, kinds, links),
        "spam": spam_columns.decisions(table["spam"]),
        "reason": _texts(table, "reason", MAX_REASON_BYTES),
        "by": _texts(table, "by", MAX_AUTHOR_BYTES),
        "time": _seconds(table, "time"),
        "expires": _seconds(table, "expires"),
    }
    if "expires" in table:
        table["expires"].refuse_where(
            (columns["expires"] <= columns["time"]) & columns["spam"].is_not_null(),
            "is not after the decision's time, so the decision would never count. Correct it, or "
            "leave the cell empty.",
        )
    # A withdrawal has no end.
    return with_row_numbers(columns).with_columns(
        pl.when(pl.col("spam").is_not_null()).then("expires")
    )


def read_decisions(
    reader: Reader, source: TableSource, links: Links, reviews: pl.DataFrame
) -> pl.DataFrame:
    """Return the `decision_rows` of a build that has these reviews."""
    table = read_decision_table(reader, source)
    rows = decision_rows(table, links)
    remedy = "Give it as a reviewer_id, or with the kind reviewer."
    refuse_accounts_as_reviews(
        rows.filter(kind="review")["target_id"], reviews, table.origin, remedy
    )
    return rows


def warn_of_idle_decisions(summary: Summary) -> None:
    """Call it once the network has counted the decisions whose targets are still to come."""
    if summary.rules.get("waiting_decisions", -1) == summary.counts.get("decisions"):
        summary.warnings.append(
            "No decision is on anything that the graph has. Check that the tables belong together "
            "and spell their ids alike."
        )


def _kinds(table: Table, links: Links) -> pl.Series:
    """A row without a kind is about its review, or about its account if it names no review."""
    names_only_account = _is_filled(table, "reviewer")
    for role in ("review", "target"):
        names_only_account &= ~_is_filled(table, role)
    by_columns = names_only_account.replace_strict({True: "reviewer", False: "review"})
    if "kind" not in table:
        return by_columns.cast(pl.String)
    known = [*_OWN_KINDS, *links.kinds]
    other_words = {word: kind for word, kind in _OTHER_WORDS.items() if word not in known}
    kinds = values.missing_as_null(values.as_text(table["kind"]))
    kinds = label_words.as_words(kinds).replace(other_words)
    table["kind"].refuse_where(
        ~kinds.is_in(known),
        f"is no kind that can be decided on here. Write one of {', '.join(map(quoted, known))}, "
        "or build the graph with --link KIND=COLUMN.",
    )
    return kinds.fill_null(by_columns.cast(pl.String))


def _is_filled(table: Table, role: str) -> pl.Series:
    if role not in table:
        return pl.repeat(False, len(table), eager=True)
    return values.missing_as_null(values.as_text(table[role])).is_not_null()


def _target_ids(table: Table, kinds: pl.Series, links: Links) -> pl.Series:
    ids = pl.Series(dtype=pl.String).clear(len(table))
    is_link = ~kinds.is_in(_OWN_KINDS)
    if "target" in table:
        targets = table["target"]
        ids = values.given_ids(_only(targets, ~is_link))
        if is_link.any():
            ids = ids.fill_null(links.node_ids(_only(targets, is_link)))
            replace(targets, is_personal=True).refuse_where(
                is_link & ids.is_null() & targets.cells.is_not_null(),
                "is a placeholder, which links nobody. Remove the row.",
            )
    for kind in _OWN_KINDS:
        if kind in table:
            ids = ids.fill_null(values.given_ids(_only(table[kind], kinds == kind)))
    first_id_column = next(table[role] for role in ("target", *_OWN_KINDS) if role in table)
    first_id_column.refuse_where(
        ids.is_null(), "does not name the decision's target. Fill in its id, or remove the row."
    )
    return ids


def _only(column: Column, rows: pl.Series) -> Column:
    """The column, with its other rows emptied."""
    return replace(column, cells=pl.select(pl.when(rows).then(column.cells)).to_series())


def _texts(table: Table, role: str, most_bytes: int) -> pl.Series:
    if role not in table:
        return pl.repeat("", len(table), eager=True)
    cells = values.missing_as_null(values.as_text(table[role]), real=values.ALSO_WORDS)
    cells = cells.str.replace_all(r"\r\n?", "\n").fill_null("")
    table[role].refuse_where(
        values.longer_than(cells, most_bytes),
        f"is over {most_bytes:,} bytes. Shorten it, or leave the column out with --column "
        f"decisions.{role}= (nothing after the equals sign).",
    )
    return cells


def _seconds(table: Table, role: str) -> pl.Series:
    if role not in table:
        return pl.Series(dtype=pl.Float64).clear(len(table))
    return dates.unix_seconds(table[role], are_expiries=role == "expires")
