"""Paragraphs and tables for a terminal of a given width.

Not rich: importing it would take a large share of the time of `graphexp explain --server`.
Callers pass inert text, so the only escape sequences are the styles added here.
"""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_CODES = {"bold": "1", "dim": "2", "red": "31", "green": "32", "yellow": "33", "blue": "34"}
_LEAST_WIDTH = 24
_LEAST_COLUMN = 16
_GAP = "  "


class Cell(NamedTuple):
    text: str
    style: str = ""
    """Names from `_CODES`, separated by spaces."""
    lead: str = ""
    """What precedes the first line, such as a tree's branch."""
    hang: str = ""
    """What precedes the further lines; as wide as `lead`."""


Row = Sequence[Cell | str]


def columns(text: str) -> int:
    """The number of terminal cells that printable text takes."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def fold(text: str, width: int) -> list[str]:
    """Break at spaces, and inside a word only when it is wider than a line."""
    lines: list[str] = []
    for word in text.split(" "):
        if lines and columns(lines[-1]) + 1 + columns(word) <= width:
            lines[-1] += " " + word
            continue
        lines.append("")
        for character in word:
            if lines[-1] and columns(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return lines


class Screen:
    def __init__(self, *, color: bool, width: int) -> None:
        self.width = max(width, _LEAST_WIDTH)
        self._color = color
        self._lines: list[str] = []

    def text(self) -> str:
        return "\n".join(line.rstrip() for line in self._lines).strip("\n")

    def gap(self) -> None:
        self._lines.append("")

    def heading(self, text: str) -> None:
        self.gap()
        self.paragraph(text, "bold")

    def paragraph(self, text: str, style: str = "", lead: str = "") -> None:
        self._lines += self._folded(Cell(text, style, lead, " " * len(lead)), self.width)

    def alarm(self, text: str) -> None:
        """A warning that nobody should miss; nothing for empty text."""
        if text:
            self.paragraph(f"WARNING: {text}", "bold red", lead="!! ")
            self.gap()

    def table(self, header: Sequence[str], rows: Sequence[Row], align: str) -> None:
        """`align` has "<" or ">" for each column. Headers fold to fit, then "<" columns."""
        head = [Cell(name, "dim") for name in header]
        body = [[cell if isinstance(cell, Cell) else Cell(cell) for cell in row] for row in rows]
        grid = [head, *body] if any(header) else body
        by_column = list(zip(*grid, strict=True))
        widths = [max(columns(cell.lead + cell.text) for cell in cells) for cells in by_column]
        least = [max(len(cell.lead) for cell in cells) + _LEAST_COLUMN for cells in by_column]
        room = self.width - len(_GAP) * len(widths)
        for at in reversed(range(len(widths))):
            if sum(widths) > room and align[at] == ">":
                words = [*header[at].split(), *(row[at].text for row in body)]
                widths[at] = max(map(columns, words), default=0)
        while sum(widths) > room:
            loose = [at for at, side in enumerate(align) if side == "<" and widths[at] > least[at]]
            if not loose:
                return self._stack(header, body)
            widths[max(loose, key=widths.__getitem__)] -= 1
        for row in grid:
            parts = [self._folded(*each) for each in zip(row, widths, align, strict=True)]
            for line in range(max(map(len, parts))):
                texts = (
                    part[line] if line < len(part) else " " * width
                    for part, width in zip(parts, widths, strict=True)
                )
                self._lines.append(_GAP + _GAP.join(texts))

    def _stack(self, header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
        """Where the columns do not fit side by side, each row's figures go under its name."""
        for first, *others in rows:
            # A deep tree gives up its outer branches before its ids get no room.
            cut = max(len(first.lead) - self.width // 2, 0)
            lead, hang = _GAP + first.lead[cut:], _GAP + first.hang[cut:]
            if first.text:
                self._lines += self._folded(first._replace(lead=lead, hang=hang), self.width)
            pairs = zip(header[1:], others, strict=True)
            figures = ", ".join(f"{name} {cell.text}".strip() for name, cell in pairs if cell.text)
            if figures:
                self._lines += self._folded(Cell(figures, "", hang + _GAP, hang + _GAP), self.width)

    def _folded(self, cell: Cell, width: int, side: str = "<") -> list[str]:
        room, lines = width - len(cell.lead), list[str]()
        for line in fold(cell.text, room):
            padding, styled = " " * (room - columns(line)), self._styled(line, cell.style)
            lead = cell.hang if lines else cell.lead
            lines.append(lead + (styled + padding if side == "<" else padding + styled))
        return lines

    def _styled(self, text: str, style: str) -> str:
        if not (self._color and style and text):
            return text
        return f"\x1b[{';'.join(_CODES[name] for name in style.split())}m{text}\x1b[0m"
