"""Helpers that build small table files and read them."""

import io
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.parquet
import pytest
import xlsxwriter

from functree.core.errors import InputError
from functree.tables import ReadOptions, read_table
from functree_workers.problems import to_problem


def read_content(content, limits=None, features=(), **options):
    with TemporaryDirectory() as directory:
        path = Path(directory) / "upload"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options), limits, features=features)


def get_columns(table):
    return table.frame.to_dict(as_series=False)


def get_warnings(table):
    return {notice.code: notice.message for notice in table.notices}


def get_rejection_detail(content, expected_status=422, **options):
    with pytest.raises(InputError) as exc_info:
        read_content(content, **options)
    problem = to_problem(exc_info.value)
    assert problem.status == expected_status
    return problem.detail


def build_workbook(sheets, first_row=0, first_column=0):
    buffer = io.BytesIO()
    options = {"default_date_format": "yyyy-mm-dd hh:mm:ss", "strings_to_formulas": False}
    with xlsxwriter.Workbook(buffer, {"in_memory": True, **options}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for row_index, row in enumerate(rows, first_row):
                sheet.write_row(row_index, first_column, row)
    return buffer.getvalue()


def build_parquet(table, **options):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(table, buffer, **options)
    return buffer.getvalue()


def build_arrow(table, stream=False, compression=None):
    buffer = io.BytesIO()
    options = pa.ipc.IpcWriteOptions(compression=compression)
    open_writer = pa.ipc.new_stream if stream else pa.ipc.new_file
    with open_writer(buffer, table.schema, options=options) as writer:
        writer.write_table(table)
    return buffer.getvalue()
