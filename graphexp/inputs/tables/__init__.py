"""Reads users' files into typed columns. Importing this package does not load polars.

A table passes through these modules in order:

1. `sources` finds the table's files with `finding`, and `unpacking` opens each. `text` converts it
   to UTF-8.
2. The reader of its format (`delimited`, `records`, `workbooks`, `frames` or `graphs`) makes a
   `RawTable`. `table_start` tells that reader which row is the header.
3. `header` matches the columns to the roles that `schemas` lists, and `columns` makes a `Table`.
4. `joining` makes one table of those of all the files. `reader` leads through steps 1 to 4.
5. `values`, `spam_columns` and `dates` turn a column's cells into ids, numbers, labels or times.

A table may be larger than memory. `spilling` says how its columns must then be handled.
"""

from graphexp.inputs.tables.id_list import read_ids
from graphexp.inputs.tables.options import ReadOptions

__all__ = ["ReadOptions", "read_ids"]
