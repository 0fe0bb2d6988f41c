"""Finds the row where a table starts, below any titles or comments, and whether it is a header."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.inputs.tables.header import HeaderScore, RoleMatcher

SAMPLE_ROWS = 100
"""The number of rows at the top of a file among which the start is looked for."""

_NUMBER_OR_DATE = re.compile(r"[-+]?\d[-+\d.,:/ eETZ]*")
_SEVERAL_WORDS = re.compile(r"\w:? \w")
# A Markdown code fence, or the `sep=;` line that Excel understands.
_NOT_A_ROW = re.compile(r"```|sep=.?$")

COMMENT_MARKS = "#%"
PLAIN_COMMENT = rf"[{COMMENT_MARKS}]+( |$)"
"""How a comment starts that no one would take for an id."""

_Rows = Sequence[Sequence[str]]


class TableStart(NamedTuple):
    """The first row of a table: its header if it has one, or else its first row of data."""

    row_index: int
    """The row's index among the sampled rows."""
    is_header: bool
    width: int
    """The number of cells in the row."""
    score: HeaderScore = HeaderScore()


def starts_like_comment(cells: Sequence[str]) -> bool:
    return cells[0].lstrip().startswith(tuple(COMMENT_MARKS))


def find_table_start(rows: _Rows, matcher: RoleMatcher) -> TableStart:
    """Find the first row of a table.

    Args:
        rows: The first rows of a file that are not blank, with their cells cleaned.
        matcher: Knows the column names that the table's header is likely to have.
    """
    usual_width = _usual_width(rows)
    first_index = _first_row_below_titles(rows, usual_width, matcher.options.comments)
    is_header = matcher.options.header
    if is_header is not False:
        known_header = _header_with_known_names(rows, first_index, usual_width, matcher)
        if known_header is not None:
            return known_header
    if is_header is None:
        is_header = _has_words_above_numbers(rows[first_index], rows[first_index + 1 :])
    return TableStart(first_index, is_header, len(rows[first_index]))


def _usual_width(rows: _Rows) -> int:
    rows = [row for row in rows if not starts_like_comment(row)] or rows
    # Titles stand at the top, so the lower half shows the table's own width.
    [(width, _)] = Counter(len(row) for row in rows[len(rows) // 2 :]).most_common(1)
    return width


def _first_row_below_titles(rows: _Rows, usual_width: int, comments: bool | None) -> int:
    for index, row in enumerate(rows):
        if not _is_title(row, usual_width, comments):
            return index
    return 0


def _is_title(row: Sequence[str], table_width: int, comments: bool | None) -> bool:
    if _NOT_A_ROW.match(row[0]):
        return True
    may_be_comment = comments is not False and starts_like_comment(row)
    if may_be_comment and (comments or len(row) != table_width or re.match(PLAIN_COMMENT, row[0])):
        return True
    fills_only_first_cell = table_width > 1 and not any(row[1:])
    return fills_only_first_cell and not _NUMBER_OR_DATE.fullmatch(row[0])


def _header_with_known_names(
    rows: _Rows, first_index: int, usual_width: int, matcher: RoleMatcher
) -> TableStart | None:
    """The row that names the most roles, if there is reason enough to take it for the header.

    `first_index` is the first row that is not plainly a title.
    """
    scores = []
    for index, row in enumerate(rows):
        # "# FromNodeId<tab>ToNodeId" is a header, but "# Links from pages to pages" is not.
        fits_header = index <= first_index and len(row) == usual_width
        is_comment = starts_like_comment(row) and not fits_header
        scores.append(HeaderScore() if is_comment else matcher.score(row))
    score = max(scores)
    index = scores.index(score)
    names_several_roles = score.role_count > 1
    if score.has_required_roles:
        # A single known name may be an id, such as "user". Only titles may stand above it.
        is_below_titles = all(
            _SEVERAL_WORDS.search("".join(row)) for row in rows[first_index:index]
        )
        is_header = names_several_roles or is_below_titles
    elif score.role_count == 0 or matcher.layout_roles:
        is_header = False
    else:
        is_header = names_several_roles or index == first_index
    return TableStart(index, True, len(rows[index]), score) if is_header else None


def _has_words_above_numbers(row: Sequence[str], rows_below: _Rows) -> bool:
    """Whether `row` holds no number, although some column holds only numbers below it."""
    if any(_NUMBER_OR_DATE.fullmatch(cell) for cell in row):
        return False
    rows_below = [below for below in rows_below if not starts_like_comment(below)] or rows_below
    for index, name in enumerate(row):
        cells = [below[index] for below in rows_below if index < len(below) and below[index]]
        if name and cells and all(map(_NUMBER_OR_DATE.fullmatch, cells)):
            return True
    return False
