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
# A comment, a Markdown code fence, or the `sep=;` line that Excel understands.
_COMMENT = re.compile(r"[#%]+( |$)|```|sep=.?$")

_Rows = Sequence[Sequence[str]]


class TableStart(NamedTuple):
    """The first row of a table: its header if it has one, or else its first row of data."""

    row_index: int
    """The row's index among the sampled rows."""
    is_header: bool
    width: int
    """The number of cells in the row."""
    score: HeaderScore = HeaderScore()


def find_table_start(rows: _Rows, matcher: RoleMatcher) -> TableStart:
    """Find the first row of a table.

    Args:
        rows: The first rows of a file that are not blank, with their cells cleaned.
        matcher: Knows the column names that the table's header is likely to have.
    """
    first_index = _first_row_below_titles(rows)
    is_header = matcher.options.header
    if is_header is not False:
        known_header = _header_with_known_names(rows, first_index, matcher)
        if known_header is not None:
            return known_header
    if is_header is None:
        is_header = _has_words_above_numbers(rows[first_index], rows[first_index + 1 :])
    return TableStart(first_index, is_header, len(rows[first_index]))


def _first_row_below_titles(rows: _Rows) -> int:
    # Titles stand at the top, so the lower half shows the table's own width.
    widths = Counter(len(row) for row in rows[len(rows) // 2 :])
    [(usual_width, _)] = widths.most_common(1)
    for index, row in enumerate(rows):
        if not _is_title(row, usual_width):
            return index
    return 0


def _is_title(row: Sequence[str], table_width: int) -> bool:
    if _COMMENT.match(row[0]):
        return True
    fills_only_first_cell = table_width > 1 and not any(row[1:])
    return fills_only_first_cell and not _NUMBER_OR_DATE.fullmatch(row[0])


def _header_with_known_names(
    rows: _Rows, first_index: int, matcher: RoleMatcher
) -> TableStart | None:
    """The row that names the most roles, if there is reason enough to take it for the header.

    `first_index` is the first row that is not plainly a title.
    """
    scores = [matcher.score(row) for row in rows]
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
    for index, name in enumerate(row):
        cells = [below[index] for below in rows_below if index < len(below) and below[index]]
        if name and cells and all(map(_NUMBER_OR_DATE.fullmatch, cells)):
            return True
    return False
