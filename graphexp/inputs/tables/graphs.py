"""Reads graphs as edge lists: Matrix Market files, SciPy's sparse matrices, and networkx graphs.

The two libraries are known by their objects' attributes, because neither need be installed.
"""

from collections.abc import Mapping
from typing import Any

import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.delimited import read_cells
from graphexp.inputs.tables.dialect import Dialect, Row
from graphexp.inputs.tables.files import File
from graphexp.inputs.tables.frames import text_column
from graphexp.inputs.tables.table import RawTable, consecutive_lines
from graphexp.inputs.tables.table_start import TableStart

MATRIX_MARKET = "matrix market"

_BANNER = b"%%matrixmarket"
_VALUE_NAMES = {"pattern": [], "complex": ["value", "imaginary"]}
_ENDS = ["source", "target"]


def is_matrix_market(file: File) -> bool:
    return file.head(len(_BANNER)).lower() == _BANNER


def read_matrix_market(file: File) -> RawTable:
    """Read each entry that is not 0 as an edge. The nodes keep the file's numbers, from 1."""
    banner, size_line, sizes = _read_preamble(file)
    if len(banner) < 4 or banner[2] != "coordinate":
        raise InputError(
            f"{file.name} does not list a matrix's entries one by one. Save it as a sparse matrix, "
            "in the coordinate format."
        )
    if len(sizes) != 3 or not all(size.isdecimal() for size in sizes):
        raise InputError(
            f"{file.name}, line {size_line}: the numbers of rows, columns and entries belong "
            "here. Export the matrix again."
        )
    row_count, column_count, entry_count = map(int, sizes)
    _check_is_square(file.name, row_count, column_count)

    names = _ENDS + _VALUE_NAMES.get(banner[3], ["value"])
    header = Row(size_line, size_line, names)
    spilling.make_room(entry_count, len(names))
    frame = read_cells(_with_spaces(file), Dialect(" ", TableStart(0, True, len(names)), [header]))
    frame = spilling.keep(frame, frame.to_series().is_not_null())
    if frame.height != entry_count:
        raise InputError(
            f"{file.name} announces {entry_count:,} entries, but has {frame.height:,}. It may be "
            "cut short; copy it again."
        )
    if len(names) > len(_ENDS):
        numbers = pl.col(frame.columns[len(_ENDS) : -1]).cast(pl.Float64, strict=False)
        is_edge = pl.any_horizontal(numbers.ne_missing(0))
        frame = spilling.by_slices(lambda rows: rows.filter(is_edge), frame)
    *columns, lines = frame.get_columns()
    return RawTable(names, columns, lines, format=MATRIX_MARKET)


def is_graph(source: Any) -> bool:
    return hasattr(source, "tocoo") or _is_networkx(source)


def read_graph(name: str, source: Any) -> RawTable:
    """Read the edges of a networkx graph, or the entries of a sparse matrix that are not 0."""
    if _is_networkx(source):
        if len(set(map(str, source.nodes))) < len(source.nodes):
            raise InputError(
                f"{name} has two nodes that read alike as text, such as 1 and '1'. Rename one."
            )
        edges = list(source.edges(data=True))
        columns = _attribute_columns([attributes for _, _, attributes in edges])
        for position, role in enumerate(_ENDS):
            columns[role] = text_column(str(edge[position]) for edge in edges)
    else:
        _check_is_square(name, source.shape[0], source.shape[-1])
        columns = dict(zip(_ENDS, map(pl.Series, source.nonzero()), strict=True))
    spilling.make_room(len(columns["source"]), len(columns))
    lines = consecutive_lines(len(columns["source"]))
    return RawTable(list(columns), list(columns.values()), lines, unit="edge")


def node_table_of(source: Any) -> dict[str, pl.Series] | None:
    """The nodes of a networkx graph with their attributes, if those hold any evidence or label."""
    if not _is_networkx(source):
        return None
    columns = _attribute_columns([attributes for _, attributes in source.nodes(data=True)])
    if not any(name in ("observed", "label") or name.startswith("prior_") for name in columns):
        return None
    return columns | {"node_id": text_column(map(str, source.nodes))}


def _is_networkx(source: Any) -> bool:
    return hasattr(source, "is_multigraph") and hasattr(source, "edges")


def _attribute_columns(rows: list[Mapping[Any, Any]]) -> dict[str, pl.Series]:
    keys = dict.fromkeys(key for row in rows for key in row)
    return {str(key): text_column(row.get(key) for row in rows) for key in keys}


def _check_is_square(name: str, row_count: int, column_count: int) -> None:
    if row_count != column_count:
        raise InputError(
            f"{name} has {row_count:,} rows and {column_count:,} columns, so a row and a column "
            "of one number are different nodes. Give a square matrix, or a table of edges."
        )


def _read_preamble(file: File) -> tuple[list[str], int, list[str]]:
    """Return the words of the first line, and the number and the words of the line of sizes."""
    with file.path.open(encoding="utf-8") as stream:
        banner = stream.readline().lower().split()
        for number, line in enumerate(stream, 2):
            if line.strip() and not line.startswith("%"):
                return banner, number, line.split()
    return banner, 2, []


def _with_spaces(file: File) -> File:
    """The format allows tabs between the numbers too."""
    if not file.count_character("\t"):
        return file
    copy = file._replace(path=file.scratch / "spaces")
    with copy.path.open("wb") as out:
        out.writelines(chunk.replace(b"\t", b" ") for chunk in file.chunks())
    return copy
