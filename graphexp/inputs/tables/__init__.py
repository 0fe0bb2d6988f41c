"""Reads users' files into typed columns. Importing this package does not load polars.

A table passes through these modules in order:

1. `files` opens and unpacks the file, and `text` converts it to UTF-8.
2. The reader of its format (`delimited`, `records`, `workbooks` or `frames`) makes a `RawTable`.
   `table_start` tells that reader which row is the header.
3. `header` matches the columns to the roles that `schemas` lists, and `reader` makes a `Table`.
4. `values` and `dates` turn a column's cells into ids, numbers, labels or times.
"""

from graphexp.inputs.tables.id_list import read_ids
from graphexp.inputs.tables.options import ReadOptions

__all__ = ["ReadOptions", "read_ids"]
