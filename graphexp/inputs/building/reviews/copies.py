"""The rule for rows without a review id that are exact copies, as scrapers leave them."""

import polars as pl

from graphexp.inputs.building.columns.numbering import ROW
from graphexp.inputs.building.reviews.anonymous import is_nobody
from graphexp.inputs.tables.schemas import is_free_text
from graphexp.inputs.tables.table import Table

_WORRYING_SHARE = 0.01


def count_copies(count: int, table: Table) -> None:
    """Say how many rows are exact copies. They stay, unless the option `repeats` is given."""
    options, summary = table.origin.options, table.origin.summary
    if options.repeats:
        text = "reviews: rows that are exact copies of another, left out: {}."
        summary.count_rule("copied_rows", count, text)
        return
    text = "reviews: rows that are exact copies of another, each kept as a review: {}."
    summary.count_rule("copied_rows", count, text)
    if count >= _WORRYING_SHARE * len(table):
        summary.warnings.append(
            f"{count:,} of the {len(table):,} rows are exact copies of other rows. Each counts as "
            "a further review, so its account looks prolific, its spam beliefs move towards 0, and "
            "its spam goes unflagged. Give --repeats first to keep one of each."
        )


def find_copies(twins: pl.DataFrame, table: Table) -> pl.Series:
    """Whether each of some parsed rows that share derived ids is an exact copy of another.

    The roles are compared as they were parsed, and the other cells, text too, as they were written.
    A folder's key is left aside, since daily exports that overlap differ in nothing else.
    """
    keep_last = table.origin.options.repeats == "last"
    others = [column for column in table.others.values() if not column.is_folder_key]
    keys = [column.name for column in table.others.values() if column.is_folder_key]
    parsed = twins.drop(ROW, *(name for name in keys if name in twins and name != "review_id"))
    written = [column.cells.gather(twins[ROW]) for column in others]
    cells = pl.DataFrame({str(index): each for index, each in enumerate([*parsed, *written])})
    rows = cells.to_struct()
    is_copy = ~(rows.is_last_distinct() if keep_last else rows.is_first_distinct())

    # Without a text or a time of day, the rows of two anonymous people can well be equal.
    can_tell = pl.repeat(False, twins.height, eager=True)
    for column, column_cells in zip(others, written, strict=True):
        if is_free_text(column.name):
            can_tell |= column_cells.is_not_null()
    if "time" in twins:
        can_tell |= (twins["time"] != twins["time"].dt.truncate("1d")).fill_null(False)
    return is_copy & (can_tell | ~is_nobody(twins["reviewer_id"], table.origin.options))
