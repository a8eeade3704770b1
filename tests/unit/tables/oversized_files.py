"""Small files that expand to huge tables, and a subprocess that reads them under a memory cap."""

import gzip
import io
import json
import resource
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa

from functree.core.errors import InputError
from functree.tables import Limits, read_table
from functree_workers.problems import to_problem
from tests.unit.tables.file_helpers import build_arrow, build_parquet, build_workbook

MEGABYTE = 2**20


def build_oversized_files(limits):
    """Return file contents by name. Each exceeds one of ``limits``, and several exceed any machine's memory."""
    oversized_megabytes = limits.max_bytes // MEGABYTE + 1
    long_text = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * MEGABYTE])
    compressible_table = pa.table({"x": pa.repeat("x" * 1024, max(oversized_megabytes, 256) * 1024)})
    row = b"," * (limits.max_columns - 1) + b"\n"
    return {
        "gzip of one long line": gzip.compress(b"0" * MEGABYTE) * 10 * oversized_megabytes,
        "gzip of too many rows": gzip.compress(b"1\n" * (limits.max_rows + 999)),
        "gzip of too many cells": gzip.compress(row * (limits.max_cells // len(row) + 999) + b"1"),
        "CSV of too many columns": b"x," * limits.max_columns + b"x\n1\n",
        "deep JSON": b"[" * MEGABYTE,
        "JSON of too many rows": gzip.compress(b"[" + b"[]," * (limits.max_rows + 10**5) + b"[]]"),
        "xlsx with one far cell": build_workbook({"Data": [["x"], *[[]] * 1_000_000, [None] * 9000 + [1]]}),
        "xlsx repeating a long text": _build_shared_string_workbook(oversized_megabytes),
        "Parquet of too many rows": build_parquet(pa.table({"x": pa.nulls(limits.max_rows + 1)})),
        "Parquet repeating a long text": build_parquet(pa.table({"x": long_text}), compression="zstd"),
        "Arrow repeating a long text": build_arrow(pa.table({"x": long_text}), compression="zstd"),
        "compressed Arrow file": build_arrow(compressible_table, compression="zstd"),
        "compressed Arrow stream": build_arrow(compressible_table, stream=True, compression="zstd"),
    }


def _build_shared_string_workbook(megabytes):
    """Build a workbook in which every cell references one shared string of a megabyte."""
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(build_workbook({"Data": [["@"]] * 10 * megabytes}))) as source,
        zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b">@<", b">%s<" % (b"x" * MEGABYTE)))
    return buffer.getvalue()


def read_with_memory_cap(paths, limits, megabytes):
    """Read ``paths`` in a subprocess. Return each one's status, seconds and peak memory increase."""
    job = json.dumps([[str(path) for path in paths], vars(limits), megabytes])
    root = Path(__file__).parents[3]
    command = [sys.executable, "-m", "tests.unit.tables.oversized_files", job]
    return json.loads(subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE).stdout)


def get_memory_megabytes(field_name):
    """Return the field ``field_name`` of /proc/self/status, in megabytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field_name)) / 1024


def _read_files(paths, limits, megabytes):
    initial_peak = get_memory_megabytes("VmHWM")
    # The cap is on memory that is mapped for writing, which allocators reserve well ahead of use.
    cap = int(get_memory_megabytes("VmData") + megabytes) * MEGABYTE
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    for path in paths:
        start_time, status = time.perf_counter(), 201
        try:
            read_table(Path(path), limits=Limits(**limits))
        except InputError as error:
            status = to_problem(error).status
        yield status, time.perf_counter() - start_time, get_memory_megabytes("VmHWM") - initial_peak


if __name__ == "__main__":
    print(json.dumps(list(_read_files(*json.loads(sys.argv[1])))))
