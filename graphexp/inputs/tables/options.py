"""How to read users' tables: the settings that settle what a file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypedDict

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.schemas import LAYOUTS, SCHEMAS

CHOICES = {
    "layout": tuple(LAYOUTS),
    "date_order": ("dmy", "mdy", "ymd"),
    "time_unit": ("s", "ms", "us", "ns", "days"),
    "decimal": ("point", "comma"),
    "labels_by": ("review", "reviewer"),
    "repeats": ("first", "last"),
}
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions`, for functions that take them as keywords."""

    columns: Mapping[str, str | int]
    layout: str | None
    header: bool | None
    separator: str | None
    encoding: str | None
    sheet: str | None
    decimal: str | None
    date_order: str | None
    time_unit: str | None
    spam_label: str | int | None
    genuine_label: str | int | None
    labels_by: str | None
    repeats: str | None
    skip_incomplete: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadOptions:
    """Each field is the `graphexp build` flag of that name. None leaves the matter to the file."""

    columns: Mapping[str, str | int] = field(default_factory=dict)
    """`role` or `table.role` to a column's name or position from 1; "" leaves the role empty."""
    layout: str | None = None
    header: bool | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    spam_label: str | int | None = None
    genuine_label: str | int | None = None
    labels_by: str | None = None
    repeats: str | None = None
    skip_incomplete: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} is {quoted(str(value))}; choose {', '.join(choices)}.")
        object.__setattr__(self, "columns", {_key(k): str(v) for k, v in self.columns.items()})
        if self.separator is not None:
            object.__setattr__(self, "separator", _separator(self.separator))
        if self.encoding is not None:
            _check_encoding(self.encoding)

    def implied(self, name: str) -> str | None:
        """An option's value, or else what the layout says about it."""
        value = getattr(self, name)
        if value is None and self.layout:
            value = getattr(LAYOUTS[self.layout], name)
        return None if value is None else str(value)


def _key(key: str) -> str:
    table, _, role = key.strip().lower().rpartition(".")
    role = {"date": "time", "edge_type": "type"}.get(role, role.removesuffix("_id"))
    if table and table not in SCHEMAS:
        raise InputError(f"--column names the table {quoted(table)}; choose {', '.join(SCHEMAS)}.")
    schemas = [SCHEMAS[table]] if table else SCHEMAS.values()
    roles = dict.fromkeys(role for schema in schemas for role in schema.roles)
    if role not in roles:
        raise InputError(
            f"--column names the role {quoted(role)}. Write ROLE=NAME, where ROLE is one of "
            f"{', '.join(roles)}."
        )
    return f"{table}.{role}" if table else role


def _separator(given: str) -> str:
    separator = {**SEPARATORS, "\\t": "\t"}.get(given, given)
    if len(separator.encode(errors="replace")) != 1 or separator in '"\r\n':
        raise InputError(
            f"--separator is {quoted(given)}; give one ASCII character, or {', '.join(SEPARATORS)}."
        )
    return separator


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding is {quoted(encoding)}; give a name such as cp1252, cp1251 or gbk."
        ) from None
