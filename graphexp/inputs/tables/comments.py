"""Tells comment lines from rows whose first cell starts with # or %, such as a hashtag."""

import polars as pl

from graphexp.inputs.tables.spilling import by_slices
from graphexp.inputs.tables.table_start import COMMENT_MARKS, PLAIN_COMMENT

_MARKED = rf"^\s*[{COMMENT_MARKS}]"


def is_marked(first_cells: pl.Series) -> pl.Series:
    """Whether each row starts as a comment does."""
    return first_cells.str.contains(_MARKED).fill_null(False)


def are_marks_usual(marked: pl.Series) -> bool:
    """Whether most rows are marked, as with order numbers such as #1001."""
    return 2 * marked.sum() > len(marked)


def evident_comments(first_cells: pl.Series, marked: pl.Series) -> pl.Series:
    """Which of the marked rows are surely comments, although they have a row's number of cells."""
    unmarked = by_slices(
        lambda cells, is_marked: cells.filter(~is_marked).drop_nulls().str.strip_chars(),
        first_cells,
        marked,
    )
    are_others_numbers = len(unmarked) > 0 and unmarked.str.contains(r"^-?\d+$").all()
    are_all_at_top = marked.head(int(marked.sum())).all()
    if are_others_numbers and (are_all_at_top or not are_marks_usual(marked)):
        return marked
    # In a column of prose, "# Great" may be a heading, and "# 1 fan" a name.
    if unmarked.str.contains(" ", literal=True).any():
        return pl.repeat(False, len(marked), eager=True)
    trimmed = by_slices(lambda cells: cells.str.strip_chars(), first_cells)
    return trimmed.str.contains(f"^{PLAIN_COMMENT}").fill_null(False)
