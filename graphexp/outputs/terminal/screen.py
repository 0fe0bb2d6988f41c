"""Paragraphs and tables for a terminal of a given width.

This does not use rich, whose import would take a large share of the time of
`graphexp explain --server`. Callers pass printable text, so the only escape sequences are the
styles added here.
"""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

INDENT = "  "

_ANSI_CODES = {"bold": "1", "dim": "2", "red": "31", "green": "32", "yellow": "33", "blue": "34"}
_LEAST_SCREEN_WIDTH = 24
_LEAST_WRAPPED_WIDTH = 16
_COLUMN_GAP = "  "
_LEFT, _RIGHT = "<", ">"


class Cell(NamedTuple):
    text: str
    style: str = ""
    """Names from `_ANSI_CODES`, separated by spaces."""
    prefix: str = ""
    """What precedes the first line, such as a tree's branch."""
    wrap_prefix: str = ""
    """What precedes the further lines. It is as wide as `prefix`."""


Row = Sequence[Cell | str]


class Screen:
    """Collects lines of output, wrapped to a width."""

    def __init__(self, *, color: bool, width: int) -> None:
        self.width = max(width, _LEAST_SCREEN_WIDTH)
        self._color = color
        self._lines: list[str] = []

    def text(self) -> str:
        """Returns all that was added, with no blank line at either end."""
        return "\n".join(line.rstrip() for line in self._lines).strip("\n")

    def blank_line(self) -> None:
        self._lines.append("")

    def heading(self, text: str) -> None:
        self.blank_line()
        self.paragraph(text, "bold")

    def paragraph(self, text: str, style: str = "", prefix: str = "") -> None:
        """Adds wrapped text. `prefix` precedes the first line, and the others line up after it."""
        self._add_wrapped(Cell(text, style, prefix, " " * len(prefix)))

    def warning(self, text: str) -> None:
        """Adds a warning that nobody should miss, unless the text is empty."""
        if text:
            self.paragraph(f"WARNING: {text}", "bold red", prefix="!! ")
            self.blank_line()

    def table(self, header: Sequence[str], rows: Sequence[Row], align: str = _LEFT) -> None:
        """Adds a table.

        `align` has "<" for each column of names and ">" for each of figures. Any further columns
        hold figures.
        """
        align = align.ljust(len(header), _RIGHT)
        body = [[_as_cell(cell) for cell in row] for row in rows]
        head = [[Cell(name, "dim") for name in header]] if any(header) else []
        widths = self._fitting_widths(head, body, align)
        if widths is None:
            self._add_stacked(header, body)
            return
        for row in (*head, *body):
            self._add_row(row, widths, align)

    def _fitting_widths(
        self, head: list[list[Cell]], body: list[list[Cell]], align: str
    ) -> list[int] | None:
        """Returns the columns' widths, or None if they cannot fit side by side."""
        columns = list(zip(*head, *body, strict=True))
        widths = [max(_width_of(cell.prefix + cell.text) for cell in cells) for cells in columns]
        available = self.width - len(_COLUMN_GAP) * len(widths)
        # First the headers of the figures wrap, from the right. A figure itself never wraps.
        for column in reversed(range(len(widths))):
            if sum(widths) > available and align[column] == _RIGHT:
                unbreakable = [row[column].text for row in body]
                for row in head:
                    unbreakable += row[column].text.split()
                widths[column] = max(map(_width_of, unbreakable), default=0)
        # Then the names wrap, in the widest of their columns first.
        least_widths = [
            max(len(cell.prefix) for cell in cells) + _LEAST_WRAPPED_WIDTH for cells in columns
        ]
        while sum(widths) > available:
            shrinkable = [
                column
                for column, side in enumerate(align)
                if side == _LEFT and widths[column] > least_widths[column]
            ]
            if not shrinkable:
                return None
            widest = max(shrinkable, key=lambda column: widths[column])
            widths[widest] -= 1
        return widths

    def _add_row(self, row: Sequence[Cell], widths: Sequence[int], align: str) -> None:
        lines_by_cell = [
            self._cell_lines(cell, width, side)
            for cell, width, side in zip(row, widths, align, strict=True)
        ]
        height = max(map(len, lines_by_cell))
        for lines, width in zip(lines_by_cell, widths, strict=True):
            lines += [" " * width] * (height - len(lines))
        for parts in zip(*lines_by_cell, strict=True):
            self._lines.append(INDENT + _COLUMN_GAP.join(parts))

    def _add_stacked(self, header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
        """Puts each row's figures under its name, for columns that do not fit side by side."""
        for name_cell, *figure_cells in rows:
            # A deep tree gives up its outer branches, so that its ids keep some room.
            dropped = max(len(name_cell.prefix) - self.width // 2, 0)
            prefix = INDENT + name_cell.prefix[dropped:]
            wrap_prefix = INDENT + name_cell.wrap_prefix[dropped:]
            if name_cell.text:
                self._add_wrapped(name_cell._replace(prefix=prefix, wrap_prefix=wrap_prefix))
            figures = [
                f"{title} {cell.text}".strip()
                for title, cell in zip(header[1:], figure_cells, strict=True)
                if cell.text
            ]
            if figures:
                indent = wrap_prefix + INDENT
                self._add_wrapped(Cell(", ".join(figures), prefix=indent, wrap_prefix=indent))

    def _add_wrapped(self, cell: Cell) -> None:
        self._lines += self._cell_lines(cell, self.width, _LEFT)

    def _cell_lines(self, cell: Cell, width: int, side: str) -> list[str]:
        """Returns the cell's lines, styled and padded to the width."""
        text_width = width - len(cell.prefix)
        lines: list[str] = []
        for line in _wrap(cell.text, text_width):
            prefix = cell.wrap_prefix if lines else cell.prefix
            styled = self._styled(line, cell.style)
            padding = " " * (text_width - _width_of(line))
            lines.append(prefix + (styled + padding if side == _LEFT else padding + styled))
        return lines

    def _styled(self, text: str, style: str) -> str:
        if not (self._color and style and text):
            return text
        codes = ";".join(_ANSI_CODES[name] for name in style.split())
        return f"\x1b[{codes}m{text}\x1b[0m"


def _as_cell(content: Cell | str) -> Cell:
    return content if isinstance(content, Cell) else Cell(content)


def _width_of(text: str) -> int:
    """Returns how many of the terminal's columns some printable text takes."""
    if text.isascii():
        return len(text)
    return sum(map(_width_of_character, text))


def _width_of_character(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    is_wide = unicodedata.east_asian_width(character) in ("W", "F")
    return 2 if is_wide else 1


def _wrap(text: str, width: int) -> list[str]:
    """Breaks at spaces, and inside a word only when it is wider than a line."""
    lines: list[str] = []
    for word in text.split(" "):
        if lines and _width_of(lines[-1]) + 1 + _width_of(word) <= width:
            lines[-1] += " " + word
            continue
        lines.append("")
        for character in word:
            if lines[-1] and _width_of(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return lines
