"""Users' files, read into typed columns. Importing this package does not load polars."""

from graphexp.tables.id_list import read_ids
from graphexp.tables.options import ReadOptions

__all__ = ["ReadOptions", "read_ids"]
