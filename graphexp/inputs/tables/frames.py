"""Reads tables whose columns already have types: data frames and Parquet files."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.files import GIB, MAX_UNPACKED_BYTES, File
from graphexp.inputs.tables.header import check_width
from graphexp.inputs.tables.table import RawTable, consecutive_lines

_ESTIMATED_CELL_BYTES = 8
_USUAL_COMPRESSION = 4
# numpy's codes for kinds of type.
_NUMBER_KINDS = "biuf"  # Boolean, signed, unsigned and floating-point.
_DATETIME_KIND = "M"


def read_parquet(file: File) -> RawTable:
    """Read a Parquet file, after checking from its metadata that it is within the limits."""
    try:
        scan = pl.scan_parquet(file.path, glob=False, hive_partitioning=False)
        width = len(scan.collect_schema())
        check_width(file.name, width)
        height = scan.select(pl.len()).collect().item()
        if height * width * _ESTIMATED_CELL_BYTES > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{file.name} is past the limit on unpacked size, {MAX_UNPACKED_BYTES // GIB} GiB. "
                "Export it with only the columns that you need."
            )
        unpacked_bytes = _USUAL_COMPRESSION * file.path.stat().st_size
        spilling.make_room(height, width, unpacked_bytes)
        return _as_raw_table(spilling.collect(scan))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise InputError(f"{file.name} is a damaged Parquet file; export it again.") from None


def read_frame(table_name: str, source: Any) -> RawTable:
    """Read a table that is already in memory.

    Args:
        table_name: What messages call the table.
        source: A polars or pandas frame, a mapping of names to columns, or any object that exports
            an Arrow stream.
    """
    try:
        frame = _as_polars(source)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        cause, _, _ = str(error).partition("\n")
        raise InputError(
            f"{table_name} is not a table ({cause}); give a path, a list of paths or a data frame."
        ) from None
    spilling.make_room(frame.height, frame.width)
    return _as_raw_table(frame)


def _as_raw_table(frame: pl.DataFrame) -> RawTable:
    # pandas numbers the columns of a table that has no header.
    has_header = frame.columns != [str(index) for index in range(frame.width)]
    return RawTable(
        names=frame.columns if has_header else [""] * frame.width,
        columns=frame.get_columns(),
        lines=consecutive_lines(frame.height),
        unit="row",
        has_header=has_header,
    )


def _as_polars(source: Any) -> pl.DataFrame:
    if isinstance(source, pl.LazyFrame):
        return source.collect()
    # pandas is known by its attributes, because it need not be installed.
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_pandas(source)
    if isinstance(source, Mapping):
        return pl.DataFrame({str(name): cells for name, cells in source.items()}, strict=False)
    if isinstance(source, pl.DataFrame):
        return source
    if hasattr(source, "__arrow_c_stream__"):
        return pl.DataFrame(source)
    raise TypeError(f"it is of type {type(source).__name__}")


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Convert one column at a time, because polars' own conversion needs pyarrow."""
    # An index with a name holds data, such as the review ids.
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return pl.DataFrame([_from_pandas_column(str(name), column) for name, column in frame.items()])


def _from_pandas_column(name: str, column: Any) -> pl.Series:
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)  # This gives UTC without a zone.
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in _NUMBER_KINDS:
        return pl.Series(name, column.to_numpy(), nan_to_null=True)
    if column.dtype.kind == _DATETIME_KIND:
        return pl.Series(name, column.to_numpy().astype("datetime64[us]"))
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    present = [None if is_missing else cell for cell, is_missing in cells]
    if all(isinstance(cell, bytes | None) for cell in present):
        return pl.Series(name, present, dtype=pl.Binary)
    return text_column(present).alias(name)


def text_column(cells: Iterable[object]) -> pl.Series:
    """Write Python values as a file would hold them: a dict or a list as JSON."""
    return pl.Series([_as_text(cell) for cell in cells], dtype=pl.String)


def _as_text(cell: object) -> str | None:
    if isinstance(cell, dict | list):
        return json.dumps(cell, default=str, skipkeys=True)
    return None if cell is None else str(cell)
