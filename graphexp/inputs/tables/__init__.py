"""Users' files, read into typed columns. Importing this package does not load polars."""

from graphexp.inputs.tables.id_list import read_ids
from graphexp.inputs.tables.options import ReadOptions

__all__ = ["ReadOptions", "read_ids"]
