"""Reading table files into typed frames, and writing frames to files."""

from functree.schemas.read_options import ReadOptions
from functree.tables.json_parser import parse_json
from functree.tables.limits import Limits
from functree.tables.predictions import read_predictions
from functree.tables.reader import conform_table, read_arrow_table, read_json_table, read_table
from functree.tables.table import Table
from functree.tables.writer import MEDIA_TYPES, TableFormat, write_chunks, write_table

__all__ = [
    "MEDIA_TYPES",
    "Limits",
    "ReadOptions",
    "Table",
    "TableFormat",
    "conform_table",
    "parse_json",
    "read_arrow_table",
    "read_json_table",
    "read_predictions",
    "read_table",
    "write_chunks",
    "write_table",
]
