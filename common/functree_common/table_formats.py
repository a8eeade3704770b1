"""Rejection of data files that belong to a transactional table or to an uncommitted write.

The files of such a table include deleted, superseded and uncommitted rows. Messages name the format
and never a path, since the log may be in a parent directory that the caller cannot read.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath

from functree_common.errors import InputError

_CONCURRENT_LISTINGS = 16
_LOG_DIRECTORIES = ("_delta_log", ".hoodie", "_spark_metadata", "metadata")
"""The directories, at the root of a table, that `_LOG_PATTERNS` recognizes."""
_LOG_PATTERNS = {
    "a Delta Lake table": re.compile(r"(^|/)_delta_log(/|$)"),
    "a Hudi table": re.compile(r"(^|/)\.hoodie(/|$)"),
    "the output of a Spark stream": re.compile(r"(^|/)_spark_metadata(/|$)"),
    "an Iceberg table": re.compile(
        r"(^|/)metadata/(v?\d[^/]*\.metadata\.json(\.gz)?|(snap-\d[^/]*|[^/]*-m\d+)\.avro)$"
    ),
}
_STAGING_DIRECTORY = re.compile(r"(^|/)(_temporary|__magic[^/]*|\.(hive|spark)-staging[^/]*)/")


def check_no_transaction_log(paths: Iterable[str]) -> None:
    """Raise if any of the POSIX `paths` belongs to a transaction log."""
    for path in paths:
        for table_format, pattern in _LOG_PATTERNS.items():
            if pattern.search(path):
                raise InputError(
                    f"The files belong to {table_format}, so they may hold deleted or uncommitted "
                    "rows. Load the table with a reader for that format and pass the frame, or "
                    "write its current rows as plain Parquet outside the table's directory.",
                    "unreadable_table",
                )


def check_committed(path: str) -> None:
    """Raise if the POSIX `path` is in a staging directory of Hadoop, Hive or Spark."""
    if match := _STAGING_DIRECTORY.search(path):
        raise InputError(
            f"The files in {match[2]!r} are the uncommitted output of a job that failed or is "
            "still running. Read the job's output directory after it has succeeded.",
            "unreadable_table",
        )


def check_parent_directories(files: Iterable[Path]) -> None:
    """Run both checks on every ancestor of the local `files`, with and without following links."""
    directories = set[Path]()
    for file in files:
        directories.add(file.absolute().parent)
        if file.is_symlink():
            directories.add(file.resolve().parent)
    directories = {path.resolve() for path in directories} | {path for path in directories if ".." not in path.parts}
    for directory in {parent for path in directories for parent in (path, *path.parents)}:
        check_committed(f"{directory.name}/")
        check_no_transaction_log(_list_log_paths(directory))


def check_parent_prefixes(key: str, list_keys: Callable[[str], list[str]]) -> None:
    """Run both checks on the S3 `key` and on each of its parent prefixes."""
    check_committed(f"{key}/")
    parents = PurePosixPath(key, "_").parents
    prefixes = [str(parent / name) for parent in parents for name in _LOG_DIRECTORIES]
    with ThreadPoolExecutor(_CONCURRENT_LISTINGS) as pool:
        for keys in pool.map(list_keys, prefixes):
            check_no_transaction_log(keys)


def _list_log_paths(directory: Path) -> Iterator[str]:
    for name in _LOG_DIRECTORIES:
        if (directory / name).is_dir():
            yield name
            yield from (f"{name}/{path.name}" for path in (directory / name).glob("*"))
