"""Tables whose columns already have types: data frames and Parquet."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.tables.files import MAX_UNPACKED_BYTES, File
from graphexp.inputs.tables.header import check_width
from graphexp.inputs.tables.table import Grid, numbered

_CELL_BYTES = 8


def read_parquet(file: File) -> Grid:
    try:
        scan = pl.scan_parquet(file.path, glob=False, hive_partitioning=False)
        width = len(scan.collect_schema())
        check_width(file.name, width)
        if scan.select(pl.len()).collect().item() * width * _CELL_BYTES > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{file.name} is past the limit on unpacked size, {MAX_UNPACKED_BYTES >> 30} GiB. "
                "Keep only the columns that matter."
            )
        return read_frame(file.name, scan.collect())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise InputError(f"{file.name} is a damaged Parquet file; export it again.") from None


def read_frame(name: str, frame: Any) -> Grid:
    """A polars or pandas frame, a mapping of columns, or anything that exports an Arrow stream."""
    try:
        if isinstance(frame, pl.LazyFrame):
            frame = frame.collect()
        elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
            frame = _from_pandas(frame)
        elif isinstance(frame, Mapping):
            frame = pl.DataFrame({str(key): it for key, it in frame.items()}, strict=False)
        elif not isinstance(frame, pl.DataFrame):
            if not hasattr(frame, "__arrow_c_stream__"):
                raise TypeError(f"it is of type {type(frame).__name__}")
            frame = pl.DataFrame(frame)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{name} is no table ({cause}); give a path or a data frame.") from None
    # pandas numbers the columns of a table that has no header.
    has_header = frame.columns != [str(at) for at in range(frame.width)]
    names = frame.columns if has_header else [""] * frame.width
    return Grid(names, frame.get_columns(), numbered(frame.height), "row", has_header)


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, because polars' own conversion needs pyarrow."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = []
    for name, column in frame.items():
        if getattr(column.dtype, "tz", None) is not None:
            column = column.dt.tz_convert(None)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            columns.append(pl.Series(str(name), column.to_numpy(), nan_to_null=True))
        elif column.dtype.kind == "M":
            columns.append(pl.Series(str(name), column.to_numpy().astype("datetime64[us]")))
        else:
            cells = zip(column.tolist(), column.isna().tolist(), strict=True)
            texts = [None if missing else str(cell) for cell, missing in cells]
            columns.append(pl.Series(str(name), texts, dtype=pl.String))
    return pl.DataFrame(columns)
