"""Time and memory to read tables and to reject oversized ones. Requires Linux.

Each read runs in a separate process, to isolate its peak memory.
"""

import argparse
import gzip
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.peers import format_table
from functree.tables import Limits, read_table, write_chunks
from tests.unit.tables.oversized_files import build_oversized_files, get_memory_megabytes, read_with_memory_cap

MEMORY_CAP_MEGABYTES = 2048


def generate_frame(row_count, column_count=20):
    """Generate a frame in which, of every five columns, three are floats, one integers and one text."""
    rng = np.random.default_rng(0)
    categories = pl.Series(["north", "south", "east", "west", None])
    column_factories = [
        *[lambda: rng.normal(size=row_count).round(6)] * 3,
        lambda: rng.integers(0, 100_000, row_count),
        lambda: categories.gather(rng.integers(0, len(categories), row_count)),
    ]
    return pl.DataFrame(
        {f"x{index}": column_factories[index % len(column_factories)]() for index in range(column_count)}
    )


def save_frame(frame, file_format, path):
    """Write ``frame`` to ``path`` in ``file_format``. Return the options that polars needs to read it."""
    if file_format == "Parquet":
        frame.write_parquet(path)
        return None
    polars_options = {"separator": ";", "decimal_comma": True} if file_format == "CSV, decimal commas" else {}
    with path.open("wb") as file:
        if file_format == "CSV under a title":
            file.write(b"A title\n")
            file.flush()
        frame.write_csv(file, **polars_options)
    if file_format == "CSV in gzip":
        uncompressed_path = path.rename(path.with_suffix(".plain"))
        with uncompressed_path.open("rb") as source, gzip.open(path, "wb", compresslevel=1) as target:
            shutil.copyfileobj(source, target)
    return {"skip_rows": 1} if file_format == "CSV under a title" else polars_options


def benchmark_digit_tables(csv_row_count, path):
    """Yield results for one-digit numbers, the largest table per file byte. JSON has a lower limit."""
    for file_format, row_count in (("csv", csv_row_count), ("json", csv_row_count * 20 // 33)):
        frame = pl.DataFrame(np.random.default_rng(0).integers(0, 10, (row_count, 20), np.int8))
        with path.open("wb") as file:
            file.writelines(write_chunks(frame, file_format))
        seconds, megabytes, (shape, _) = measure_in_subprocess(read_with_functree, path, None)
        sizes = path.stat().st_size / 2**20, 8 * row_count * 20 / 2**20, megabytes
        yield [file_format.upper(), f"{shape[0]:,} × {shape[1]}", *(f"{size:,.0f}" for size in sizes), f"{seconds:.1f}"]


def read_with_functree(path, _):
    return read_table(path).frame


def read_with_polars(path, polars_options):
    return pl.read_parquet(path) if polars_options is None else pl.read_csv(path, **polars_options)


def measure_read(reader, path, polars_options):
    """Return the seconds, the peak memory increase in MB, and the frame's shape and hash."""
    initial_peak, start_time = get_memory_megabytes("VmHWM"), time.perf_counter()
    frame = reader(path, polars_options)
    seconds, megabytes = (time.perf_counter() - start_time, get_memory_megabytes("VmHWM") - initial_peak)
    return seconds, megabytes, (frame.shape, frame.hash_rows().sum())


def measure_in_subprocess(reader, path, polars_options):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure_read, reader, path, polars_options).result()


def benchmark_formats(shapes, file_formats, path):
    for file_format in file_formats:
        for row_count, column_count in shapes:
            polars_options = save_frame(generate_frame(row_count, column_count), file_format, path)
            seconds, megabytes, content = measure_in_subprocess(read_with_functree, path, polars_options)
            peer_seconds, peer_megabytes, peer_content = measure_in_subprocess(read_with_polars, path, polars_options)
            if content != peer_content:
                raise SystemExit(f"{file_format}: the two readers disagree.")
            yield [
                file_format,
                f"{row_count:,} × {column_count:,}",
                f"{seconds:.2f}",
                f"{seconds / peer_seconds:.1f} ×",
                f"{1e9 * seconds / row_count / column_count:.0f}",
                f"{megabytes:.0f} ({peer_megabytes:.0f})",
                f"{2**20 * megabytes / row_count / column_count:.0f}",
            ]


def benchmark_rejections(limits, path):
    for name, content in build_oversized_files(limits).items():
        path.write_bytes(content)
        [(status, seconds, megabytes)] = read_with_memory_cap([path], limits, MEMORY_CAP_MEGABYTES)
        yield [name, f"{len(content) / 1024:,.0f}", status, f"{seconds:.2f}", f"{megabytes:.0f}"]


def summarize_data_files(directory):
    for path in sorted(path for path in directory.iterdir() if path.suffix != ".md"):
        table = read_table(path)
        missing_count = sum(table.frame.null_count().row(0))
        codes = ", ".join(notice.code for notice in table.notices)
        yield [path.name, f"{table.frame.height:,} × {table.frame.width}", f"{missing_count:,}", codes]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="also read every file in this folder")
    parser.add_argument("--quick", action="store_true", help="small sizes, as a smoke test")
    parser.add_argument("--largest", action="store_true", help="only tables at the default limits")
    arguments = parser.parse_args()
    if arguments.largest:
        with TemporaryDirectory() as directory:
            rows = list(benchmark_digit_tables(2000 if arguments.quick else 9_900_000, Path(directory) / "table"))
        print(format_table(["Form", "Size", "File MB", "Table MB", "Peak MB", "Seconds"], rows))
        return
    sizes = [2000] if arguments.quick else [100_000, 300_000, 1_000_000]
    wide_shape = (50, 100) if arguments.quick else (500, 4000)
    limits = Limits(2**24, max_rows=200_000, max_cells=10**7) if arguments.quick else Limits()
    file_formats = ["CSV", "CSV in gzip", "CSV, decimal commas", "CSV under a title", "Parquet"]
    header = ["Form", "Size", "Seconds", "To polars", "ns a cell", "MB (polars)", "Bytes a cell"]
    with TemporaryDirectory() as directory:
        path = Path(directory) / "table"
        rows = [
            *benchmark_formats([(size, 20) for size in sizes], file_formats, path),
            *benchmark_formats([wide_shape], ["CSV", "Parquet"], path),
        ]
        print("Reading. Polars is told the layout; memory is the rise of the peak.\n")
        print(format_table(header, rows))
        print(f"\nRefusals, with {MEMORY_CAP_MEGABYTES} MB of writable memory to spare.\n")
        print(format_table(["File", "kB", "Status", "Seconds", "MB"], list(benchmark_rejections(limits, path))))
    if arguments.data:
        print("\nFiles read without options.\n")
        print(format_table(["File", "Size", "Missing", "Warnings"], list(summarize_data_files(arguments.data))))


if __name__ == "__main__":
    main()
