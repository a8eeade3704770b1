"""Detection of a table's file format from its magic bytes."""

import re
from pathlib import Path
from typing import Literal

from functree.tables.raw_table import make_unreadable_error

Format = Literal["text", "parquet", "arrow", "xls", "xlsx"]

ACCEPTED_FORMATS_HINT = "Use CSV, TSV, Parquet, Arrow, Excel, ARFF, JSON or JSON Lines, plain or compressed."
WORKBOOK_MEMBER = "xl/workbook.xml"
"""The member that makes a zip file a workbook."""

_FORMATS: dict[bytes, Format] = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PK\x03\x04": "xlsx",
}
_STATISTICAL_FORMATS = {
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": ("SAS", "read_sas"),
    rb"\$FL[23]@": ("SPSS", "read_spss"),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("Stata", "read_stata"),
}
_UNSUPPORTED_FORMATS = {
    b"%PDF-": "a PDF document",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"SQLite format 3": "an SQLite database",
    b"RDX3\nX": "an R data file",
    b"X\n\0\0\0": "an R data file",
    b"\x93NUMPY": "a NumPy array",
    b"\x80\x04\x95": "a pickle, which is never opened",
    b"\x80\x05\x95": "a pickle, which is never opened",
}


def detect_format(path: Path) -> Format:
    """Return the format of the decompressed file ``path``. Raise ``InputError`` if it is unsupported."""
    with path.open("rb") as file:
        prefix = file.read(16)
    for pattern, (program, reader) in _STATISTICAL_FORMATS.items():
        if re.match(pattern, prefix):
            raise make_unreadable_error(
                f"The file is in the native format of {program}. Export it from {program} as CSV, or "
                f'convert it with `pandas.{reader}(path).to_parquet("rows.parquet")`.'
            )
    for magic, description in _UNSUPPORTED_FORMATS.items():
        if prefix.startswith(magic):
            raise make_unreadable_error(f"The file is {description}. {ACCEPTED_FORMATS_HINT}")
    return next((name for magic, name in _FORMATS.items() if prefix.startswith(magic)), "text")
