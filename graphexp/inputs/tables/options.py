"""The options by which a user says how to read a table that is ambiguous."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypedDict

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.schemas import EVENT_SCHEMAS, LAYOUTS, SCHEMAS, Schema
from graphexp.inputs.tables.text import cleaned

_CHOICES = {
    "layout": tuple(LAYOUTS),
    "date_order": ("dmy", "mdy", "ymd"),
    "time_unit": ("s", "ms", "us", "ns", "days"),
    "decimal": ("point", "comma"),
    "labels_by": ("review", "reviewer"),
    "repeats": ("first", "last"),
}
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
"""The separators that are detected, by name. Of two that fit equally well, the earlier wins."""

_ROLE_ALIASES = {"date": "time", "edge_type": "type"}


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
    random_labels: bool
    unlabelled_genuine: bool
    labels_by: str | None
    repeats: str | None
    skip_incomplete: bool
    comments: bool | None
    product_id: str | int | None
    anonymous: Sequence[str] | None
    not_anonymous: Sequence[str] | None


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadOptions:
    """How to read the tables of a build. Each field is the `graphexp build` flag of that name.

    Where a field is None, the reader works the answer out from the file, or stops and asks for it.

    Args:
        columns: The column of each role, as `--column` gives it. A key is `role` or `table.role`.
            A value is a column's name, a dotted path into a column of objects, a position counted
            from 1, or "" for no column.
        layout: The name of a public data set's format, for a review table without a header.
        header: Whether the table's first row is a header.
        separator: The character between cells, or its name, such as "tab".
        encoding: The encoding of text files that are not UTF-8 and have no byte-order mark.
        sheet: The name of the sheet to read from a workbook.
        decimal: The decimal mark of numbers: "point" or "comma".
        date_order: The order of day, month and year in dates: "dmy", "mdy" or "ymd".
        time_unit: The unit of times that are numbers: "s", "ms", "us", "ns" or "days".
        spam_label: The label value that means spam.
        genuine_label: The label value that means genuine.
        random_labels: Whether the labels are a random sample, within each verdict.
        unlabelled_genuine: Whether a review without a label is genuine.
        labels_by: Whose ids the label table holds: "review" or "reviewer".
        repeats: Which of two rows that contradict each other to keep: "first" or "last".
        skip_incomplete: Whether to leave out rows that lack a required id, in place of stopping.
        comments: Whether every line that starts with # or % is a comment, or none is.
        product_id: The product of all the reviews, if their table has no product column.
        anonymous: Further reviewer ids that stand for nobody, as "Anonymous" does.
        not_anonymous: Reviewer ids that are real accounts, whatever they look like.

    Raises:
        InputError: A value is not one that its flag accepts.
    """

    columns: Mapping[str, str | int] = field(default_factory=dict)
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
    random_labels: bool = False
    unlabelled_genuine: bool = False
    labels_by: str | None = None
    repeats: str | None = None
    skip_incomplete: bool = False
    comments: bool | None = None
    product_id: str | int | None = None
    anonymous: Sequence[str] | None = None
    not_anonymous: Sequence[str] | None = None

    _schemas: ClassVar[Mapping[str, Schema]] = SCHEMAS

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value not in (None, *choices):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} is {quoted(str(value))}; choose {', '.join(choices)}.")
        if self.random_labels and self.unlabelled_genuine:
            raise InputError(
                "With --unlabelled-genuine every review has a label, so there is no sample. Leave "
                "out that flag or --random-labels."
            )
        columns = {
            _checked_column_key(key, self._schemas): str(column)
            for key, column in self.columns.items()
        }
        object.__setattr__(self, "columns", columns)
        if self.separator is not None:
            object.__setattr__(self, "separator", _separator_character(self.separator))
        if self.encoding is not None:
            _check_encoding(self.encoding)
        for name in ("anonymous", "not_anonymous"):
            words = getattr(self, name) or ()
            words = [words] if isinstance(words, str | int) else words
            object.__setattr__(self, name, [cleaned(str(word)) for word in words])

    def given_or_from_layout(self, name: str) -> str | None:
        """The value of the option `name`, or the layout's default for it if it is not given."""
        value = getattr(self, name)
        if value is None and self.layout:
            value = getattr(LAYOUTS[self.layout], name)
        return None if value is None else str(value)


class EventReadOptions(ReadOptions):
    """The same options for `graphexp ingest`, whose tables and roles are not all a build's."""

    _schemas = EVENT_SCHEMAS


def standard_column_key(key: str) -> str:
    """Spell a key of `columns` as the schemas do: `Reviewer_ID` is `reviewer`."""
    table, _, role = key.strip().lower().rpartition(".")
    role = _ROLE_ALIASES.get(role, role.removesuffix("_id"))
    return f"{table}.{role}" if table else role


def _checked_column_key(key: str, tables: Mapping[str, Schema]) -> str:
    standard_key = standard_column_key(key)
    table, _, role = standard_key.rpartition(".")
    if table and table not in tables:
        raise InputError(
            f"--column names the table {quoted(table)}, which is unknown; "
            f"choose {', '.join(tables)}."
        )
    schemas = [tables[table]] if table else tables.values()
    known_roles = dict.fromkeys(known for schema in schemas for known in schema.roles)
    if role not in known_roles:
        raise InputError(
            f"--column names the role {quoted(role)}, which is unknown. Write ROLE=NAME, where "
            f"ROLE is one of {', '.join(known_roles)}."
        )
    return standard_key


def _separator_character(given: str) -> str:
    # A shell passes \t on as a backslash and a letter.
    separator = "\t" if given == "\\t" else SEPARATORS.get(given, given)
    if len(separator.encode(errors="replace")) != 1 or separator in '"\r\n':
        raise InputError(
            f"--separator is {quoted(given)}; give one ASCII character, or one of the words "
            f"{', '.join(SEPARATORS)}."
        )
    return separator


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding is {quoted(encoding)}; give a name such as cp1252, cp1251 or gbk."
        ) from None
