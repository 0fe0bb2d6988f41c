"""Finding where a table starts, and which column plays which role."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.schemas import LAYOUTS, REVIEWS, Schema, is_free_text, simplified

MAX_COLUMNS = 4096
SAMPLE_ROWS = 100

_NUMERIC = re.compile(r"[-+]?\d[-+\d.,:/ eETZ]*")
_PROSE = re.compile(r"\w:? \w")
_COMMENT = re.compile(r"[#%]+( |$)|```|sep=.?$")


class Start(NamedTuple):
    """The first row of a table, among the sampled rows."""

    row: int
    is_header: bool
    width: int
    score: tuple[bool, int] = (False, 0)
    """Whether that row names every required role, and how many roles it names."""


class Roles:
    """One table's schema, together with what the user said about its columns."""

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        self.schema, self.options = schema, options
        self.keys = {
            role: key
            for role in schema.roles
            for key in (role, f"{schema.name}.{role}")
            if key in options.columns
        }
        self.given = {role: str(options.columns[key]) for role, key in self.keys.items()}
        self.layout = LAYOUTS[options.layout].roles if options.layout and schema is REVIEWS else ()
        self.applied: set[str] = set()
        """The keys of `options.columns` that `assign` found a column for."""

    def find_start(self, rows: Sequence[Sequence[str]]) -> Start:
        """The header, or else the first row of data. `rows` are cleaned, and none is blank."""
        scores = [self._score(row) for row in rows]
        best = scores.index(max(scores))
        complete, named = scores[best]
        width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
        first = next((at for at, row in enumerate(rows) if not _is_title(row, width)), 0)
        # An id such as "user" is no header: only titles may stand above one known name.
        titled = all(_PROSE.search("".join(row)) for row in rows[first:best])
        plausible = named > 1 or best <= first or (complete and titled)
        partial = named > 0 and not self.layout and (named > 1 or best == first)
        if self.options.header is not False and plausible and (complete or partial):
            return Start(best, True, len(rows[best]), scores[best])
        is_header = self.options.header
        if is_header is None:
            is_header = _words_above_numbers(rows[first], rows[first + 1 :])
        return Start(first, is_header, len(rows[first]))

    def assign(self, table: str, names: Sequence[str], has_header: bool) -> dict[str, int]:
        """Each role's column, by position. Without a header, `names` are empty."""
        found: dict[str, int] = {}
        for role, name in self.given.items():
            if (at := self._position(role, name, names)) is not None:
                found[role] = at
            if at is not None or not name:
                self.applied.add(self.keys[role])
        open_roles = [role for role in self.schema.roles if self.keys.get(role) not in self.applied]
        for role in open_roles:
            matches = [at for at in self._matches(role, names) if at not in found.values()]
            if len(matches) > 1:
                raise InputError(
                    f"{table}: the columns {listed([names[at] for at in matches])} could each be "
                    f"the {role}. Choose one with --column {role}=NAME, or by its position from 1."
                )
            if matches:
                found[role] = matches[0]
        if not self._score(names)[1]:
            for at, role in enumerate(self._order(table, len(names))):
                if role in open_roles and at not in found.values():
                    found[role] = at
        for role in self.schema.required:
            if role not in found:
                raise self._missing(table, role, names, has_header)
        if shared := [at for at, uses in Counter(found.values()).items() if uses > 1]:
            raise InputError(f"{table}: --column gives column {shared[0] + 1} two roles; keep one.")
        return found

    def is_prose(self, name: str) -> bool:
        """Whether this column's cells need no reading. They can be most of a file."""
        wanted = any(
            it.isdecimal() or simplified(it) == simplified(name) for it in self.given.values()
        )
        return self.schema is REVIEWS and is_free_text(name) and not wanted

    def _score(self, names: Sequence[str]) -> tuple[bool, int]:
        simple = set(map(simplified, names)) - {""}
        named = {
            role
            for role, groups in self.schema.roles.items()
            if not simple.isdisjoint(" ".join(groups).split())
            or (simplified(given := self.given.get(role, "")) in simple and not given.isdecimal())
        }
        return named.issuperset(self.schema.required), len(named)

    def _matches(self, role: str, names: Sequence[str]) -> list[int]:
        simple = list(map(simplified, names))
        for group in self.schema.roles[role]:
            if matches := [at for at, name in enumerate(simple) if name in group.split()]:
                return matches
        return []

    def _position(self, role: str, name: str, names: Sequence[str]) -> int | None:
        if not name:
            return None
        if name in names:
            return names.index(name)
        if name.isdecimal():
            # A bare position describes the main table, not the small ones beside it.
            beside = self.schema.name in ("reviewers", "products", "labels")
            meant = not beside or "." in self.keys[role]
            return int(name) - 1 if meant and 1 <= int(name) <= len(names) else None
        simple = list(map(simplified, names))
        return simple.index(simplified(name)) if simplified(name) in filter(None, simple) else None

    def _order(self, table: str, width: int) -> tuple[str, ...]:
        if self.layout and width != len(self.layout):
            raise InputError(
                f"{table} has {width} columns, but --layout {self.options.layout} has "
                f"{len(self.layout)}. Choose another layout, or give positions: "
                "--column reviewer=1 --column product=2."
            )
        return self.layout or (self.schema.order if width == len(self.schema.order) else ())

    def _missing(self, table: str, role: str, names: Sequence[str], has_header: bool) -> InputError:
        if has_header:
            wanted = self.given.get(role)
            usual = role + "_id" * (role in ("reviewer", "product", "node"))
            return InputError(
                f"{table} has no {role} column ({quoted(wanted or usual)}); its columns are "
                f"{listed(names)}. Name the right one with --column {role}=NAME."
            )
        prefix = "" if self.schema.name in ("reviews", "edges") else f"{self.schema.name}."
        example = " ".join(
            f"--column {prefix}{role}={at}" for at, role in enumerate(self.schema.required, 1)
        )
        layouts = [name for name, layout in LAYOUTS.items() if len(layout.roles) == len(names)]
        remedy = f"give positions, such as {example}"
        if self.schema is REVIEWS:
            remedy = f"name its layout with --layout ({', '.join(layouts or LAYOUTS)}), or {remedy}"
        return InputError(
            f"{table} has no header with known names, so it is unclear which of its {len(names)} "
            f"columns is the {role}. Add a header, or {remedy}."
        )


def listed(names: Sequence[str], most: int = 12) -> str:
    """Users' names as they may appear in a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(quoted(name, 40) for name in names[:most]) + more


def check_width(table: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{table} has {width:,} columns, past the limit of {MAX_COLUMNS:,}. "
            "Save it with one row a line and only the columns that matter."
        )


def _is_title(row: Sequence[str], width: int) -> bool:
    lone = width > 1 and not any(row[1:]) and not _NUMERIC.fullmatch(row[0])
    return lone or bool(_COMMENT.match(row[0]))


def _words_above_numbers(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether `row` holds no number, although some column holds nothing else below it."""
    if any(_NUMERIC.fullmatch(cell) for cell in row):
        return False
    columns = (
        [line[at] for line in below if at < len(line) and line[at]] for at in range(len(row))
    )
    return any(
        name and cells and all(map(_NUMERIC.fullmatch, cells))
        for name, cells in zip(row, columns, strict=True)
    )
