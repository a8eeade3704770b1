import gzip
import json
import sys

import pyarrow as pa
import pytest

from functree.tables import Limits
from tests.unit.tables.file_helpers import (
    build_arrow,
    build_parquet,
    build_workbook,
    get_rejection_detail,
    read_content,
)
from tests.unit.tables.oversized_files import build_oversized_files, read_with_memory_cap

VALUES = {name: [1.5] * 6 for name in "abc"}
FILES = {
    "csv": b"a,b,c\n" + b"1.5,1.5,1.5\n" * 6,
    "quoted newlines": b"a,b,c\n" + b'1,2,"x\n\ny"\n' * 6,
    "title": b"Title\n\na,b,c\n" + b"1.5,1.5,1.5\n" * 6,
    "gzip": gzip.compress(b"a,b,c\n" + b"1.5,1.5,1.5\n" * 6),
    "json": json.dumps(VALUES).encode(),
    "json lines": b'{"a": 1, "b": 2, "c": 3}\n' * 6,
    "xlsx": build_workbook({"Data": [list("abc"), *[[1.5] * 3] * 6]}),
    "parquet": build_parquet(pa.table(VALUES)),
    "arrow": build_arrow(pa.table(VALUES), compression="lz4"),
}


@pytest.mark.parametrize("file_format", FILES)
def test_each_limit_is_inclusive_and_its_error_names_the_setting(file_format):
    exact_limits = {"max_rows": 6, "max_columns": 3, "max_cells": 18}
    assert read_content(FILES[file_format], Limits(**exact_limits)).frame.shape == (6, 3)
    for name, value in {**exact_limits, "max_bytes": 60}.items():
        detail = get_rejection_detail(FILES[file_format], 413, limits=Limits(**{name: value - 1}))
        assert f"FUNCTREE_{name.upper()}" in detail


def test_json_has_a_separate_byte_limit():
    assert "FUNCTREE_MAX_JSON_BYTES" in get_rejection_detail(FILES["json"], 413, limits=Limits(max_json_bytes=9))


@pytest.mark.skipif(sys.platform != "linux", reason="Memory is read from /proc.")
@pytest.mark.integration
def test_oversized_files_are_rejected_in_bounded_memory(tmp_path):
    limits = Limits(max_bytes=2**26, max_rows=2_000_000, max_cells=30_000_000)
    files = build_oversized_files(limits)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    results = read_with_memory_cap([tmp_path / name for name in files], limits, megabytes=4096)
    statuses = {name: status for name, (status, _, _) in zip(files, results, strict=True)}
    assert statuses == dict.fromkeys(files, 413) | {"deep JSON": 422}
    assert results[-1][2] < 150
