"""Users' tables in and out: reading files, finding columns, labels, encoding features and writing CSV."""

from bclightning.data.tables.columns import find_column, has_column, numeric_column
from bclightning.data.tables.encoder import TableEncoder
from bclightning.data.tables.labels import Labels, read_labels
from bclightning.data.tables.leaks import warn_of_leaks
from bclightning.data.tables.options import ReadOptions
from bclightning.data.tables.reading import iter_table, read_table
from bclightning.data.tables.rereading import iter_like
from bclightning.data.tables.writing import write_csv

__all__ = [
    "Labels",
    "ReadOptions",
    "TableEncoder",
    "find_column",
    "has_column",
    "iter_like",
    "iter_table",
    "numeric_column",
    "read_labels",
    "read_table",
    "warn_of_leaks",
    "write_csv",
]
