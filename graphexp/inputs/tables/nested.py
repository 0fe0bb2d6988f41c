"""Values inside values: the fields of objects, and MongoDB's wrappers such as `{"$oid": ...}`.

An object is either a typed value, from Parquet or a data frame, or a cell of JSON text.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables import spilling, values
from graphexp.inputs.tables.frames import text_column
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.schemas import simplified
from graphexp.inputs.tables.table import Column

# Neither pattern fits "[deleted]", or a GUID in braces.
_OBJECT = r"""(?s)^\{\s*(["'][^"']*["']\s*:.*)?\}$"""
_ARRAY = r"""(?s)^\[\s*(["'{\[].*|-?\d[-\d\s.,]*)?\]$"""
_MAY_BE_A_NAME = r"^.\s*\d*\s*.$"  # Among plain names, [7] and {} are two more.
_MONGO_WRAPPER = (
    r'^\{\s*"\$(?:oid|date|uuid|number(?:Int|Long|Double|Decimal))"\s*:\s*'
    r'(?:"([^"]*)"|([^"{}\s]+)|(\{.*\}))\s*\}$'
)
_MONGO_UUID = r'^\{\s*"\$binary"\s*:\s*(?:\{\s*"base64"\s*:\s*)?"([A-Za-z0-9+/]{22}==)"'
_ID_ROLES = ("review", "reviewer", "product", "node", "source", "target", "id")
_SAMPLED_OBJECTS = 100


def unwrapped(cells: pl.Series) -> pl.Series:
    """Replace each wrapper of MongoDB's extended JSON by the plain value in it."""
    dtype = cells.dtype
    if isinstance(dtype, pl.Struct) and [field.name[:1] for field in dtype.fields] == ["$"]:
        cells = text_column(cells.to_list()).alias(cells.name)
    if cells.dtype != pl.String or not cells.str.starts_with("{").any():
        return cells
    for _ in range(2):  # A $date may hold a $numberLong.
        cells = cells.str.replace(_MONGO_WRAPPER, "${1}${2}${3}")
    uuids = cells.str.extract(_MONGO_UUID).str.decode("base64", strict=False)
    return values.as_uuids(uuids).fill_null(cells)


def is_nested(cells: pl.Series) -> pl.Series:
    """Whether each cell is an object or an array."""
    if cells.dtype.is_nested():
        return cells.is_not_null()
    may_be_json = cells.dtype == pl.String and any(cells.str.starts_with(x).any() for x in "{[")
    if not may_be_json:
        return pl.repeat(False, len(cells), eager=True)
    looks_nested = cells.str.contains(f"{_OBJECT}|{_ARRAY}").fill_null(False)
    is_exception = 2 * looks_nested.sum() <= cells.count()
    if is_exception and spilling.keep(cells, looks_nested).str.contains(_MAY_BE_A_NAME).all():
        return pl.repeat(False, len(cells), eager=True)
    return looks_nested


def field_at(column: Column, path: Sequence[str]) -> Column:
    """The column of the values at a path within each cell. A number picks an item of an array."""
    cells = column.cells
    for step in path:
        cells = spilling.by_slices(partial(_step_into, step=step), cells)
    name = ".".join([column.name, *path])
    return replace(column, cells=cells.alias("cells"), name=name, heading=quoted(name))


def id_field_of(column: Column, role: str) -> str | None:
    """The one field that plainly holds the id, if the role needs an id and has objects."""
    if role not in _ID_ROLES:
        return None
    own_names = ("id", f"{role}id", f"{simplified(column.name)}id")
    fitting = [name for name in _field_names(column.cells) if simplified(name) in own_names]
    return fitting[0] if len(fitting) == 1 else None


def nested_value_error(column: Column, role: str, flag: str) -> InputError:
    """Say that a role's column holds objects or arrays. `flag` names the role's column."""
    place = column.origin.place(is_nested(column.cells).arg_true()[0])
    fields = _field_names(column.cells)
    if fields:
        what = f"an object, with the fields {quoted_names(fields)}"
        remedy = f"Name the right field with {flag}=NAME, as in"
    else:
        what, fields = "an array", ["0"]
        remedy = f"To take its first item, give {flag}=NAME with the name"
    return InputError(
        f"{place}, column {column.heading}: the {role} is {what}. {remedy} "
        f"{quoted(f'{column.name}.{fields[0]}')}."
    )


def _field_names(cells: pl.Series) -> list[str]:
    """The fields of the first few objects."""
    if isinstance(cells.dtype, pl.Struct):
        return cells.struct.fields
    names: dict[str, object] = {}
    if cells.dtype == pl.String:
        for text in spilling.keep(cells, cells.str.contains(_OBJECT)).head(_SAMPLED_OBJECTS):
            with suppress(ValueError, RecursionError):
                names |= json.loads(text)
    return list(names)


def _step_into(cells: pl.Series, step: str) -> pl.Series:
    is_index = step.isascii() and step.isdecimal()
    with suppress(pl.exceptions.PolarsError, OverflowError):
        if isinstance(cells.dtype, pl.Struct):
            return cells.struct.field(step)
        if isinstance(cells.dtype, pl.List) and is_index:
            return cells.list.get(int(step), null_on_oob=True)
        if cells.dtype == pl.String:
            return cells.str.json_path_match(f"$[{step}]" if is_index else f"$['{step}']")
    return pl.Series(dtype=pl.String).clear(len(cells))
