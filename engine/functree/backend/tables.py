"""Tables, their limits and the format version of stored records."""

from pathlib import Path
from typing import Any

from functree.core.features import Feature, FeatureType
from functree.core.formats import FORMAT_VERSION, check_format
from functree.tables import MEDIA_TYPES, Limits, Table, TableFormat, parse_json, write_chunks, write_table
from functree.tables.predictions import read_predictions, to_prediction_fields
from functree.tables.sources import TableSource
from functree.tables.splices import SpliceMetadata

__all__ = [
    "FORMAT_VERSION",
    "MEDIA_TYPES",
    "Feature",
    "FeatureType",
    "Limits",
    "SpliceMetadata",
    "Table",
    "TableFormat",
    "TableSource",
    "check_format",
    "parse_json",
    "read_prediction_fields",
    "write_chunks",
    "write_table",
]


def read_prediction_fields(path: Path, row_count: int, limits: Limits) -> dict[str, Any]:
    """Read ``row_count`` predictions as request fields. Temporary files are written beside ``path``."""
    return to_prediction_fields(read_predictions(path, row_count, limits, scratch_directory=path.parent))
