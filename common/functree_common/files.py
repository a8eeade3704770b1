"""Expansion of input paths, and atomic file writes."""

import glob
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO
from zipfile import ZipFile

from functree_common.errors import InputError
from functree_common.s3 import SizeCheck, check_table_uri, fetch_local_copies, get_s3_uri, upload_file
from functree_common.table_formats import check_committed, check_no_transaction_log, check_parent_directories

Files = Path | tuple[Path, ...]
"""A file, directory or glob, or a tuple of them. Files and directories may be S3 URIs."""

_TEMPORARY_PREFIX = ".functree-"
_HIDDEN_PATH = re.compile(r"(^|/)(\.(?!\./)|_[^=/]*(/|$))")
"""Hadoop's rule, which covers `_SUCCESS`, `_temporary` and checksums."""


def list_directory_files(directory: Path) -> dict[str, Path]:
    """Return the files under ``directory`` by relative path, in natural order (part-2 before part-10)."""
    paths = (
        Path(parent, name)
        for parent, _, names in os.walk(directory, onerror=_raise_error, followlinks=True)
        for name in names
    )
    return {path.relative_to(directory).as_posix(): path for path in sorted(paths, key=_get_natural_sort_key)}


def filter_data_files(files: dict[str, Path]) -> dict[str, Path]:
    """Return ``files`` without hidden and marker files. A single file is kept whatever its name."""
    check_no_transaction_log(files)
    files = {name: path for name, path in files.items() if not name.startswith("__MACOSX/")}
    if visible_files := {name: path for name, path in files.items() if not _HIDDEN_PATH.search(name)}:
        return visible_files
    for name in files:
        check_committed(name)
    return files if len(files) == 1 else {}


def is_glob(path: Path) -> bool:
    return glob.has_magic(str(path)) and not path.exists()


@contextmanager
def fetch_table[Given](
    source: Given, check_size: SizeCheck | None = None, scratch_directory: Path | None = None
) -> Iterator[Given]:
    """Like ``fetch_local_copies``, but reject a URI inside a table that has a transaction log."""
    for path in filter(get_s3_uri, list_paths(source)):
        check_table_uri(path)
    with fetch_local_copies(source, check_size, scratch_directory) as local_source:
        yield local_source


def find_files(source: Files) -> Path | dict[str, Path]:
    """Resolve ``source`` to one file, or to a table's files by names that include partition directories."""
    files = _expand_files(source)
    check_parent_directories([files] if isinstance(files, Path) else files.values())
    return files


def check_not_input(output: Path, inputs: Iterable[object], parameter: str) -> None:
    """Raise if writing `output` would replace a file of `inputs`. Only `Files` are compared."""
    if any(_contains_file(path, output) for path in list_paths(*inputs)):
        raise InputError(
            f"{parameter} {get_s3_uri(output) or output} would overwrite the input or a part of "
            "it. Name a path outside the input."
        )


def list_paths(*inputs: object) -> list[Path]:
    """Return the S3 URIs and absolute paths in those ``inputs`` that are ``Files``."""
    items = (item for source in inputs for item in (source if type(source) is tuple else [source]))
    return [item if get_s3_uri(item) else item.absolute() for item in items if isinstance(item, Path)]


def _contains_file(source: Path, file: Path) -> bool:
    """Return True if ``file`` is part of ``source``. URIs are compared by prefix, local files by inode."""
    if get_s3_uri(source) or get_s3_uri(file):
        return file.is_relative_to(source) and not _HIDDEN_PATH.search("/".join(file.relative_to(source).parts))
    if not file.exists():
        return False
    if is_glob(source):
        return any(_contains_file(match, file) for match in _expand_glob(source))
    if source.is_dir():
        return any(path.samefile(file) for path in filter_data_files(list_directory_files(source)).values())
    return source.exists() and source.samefile(file)


def _expand_files(source: Files) -> Path | dict[str, Path]:
    """Expand the directories and globs in ``source``, as ``find_files`` describes."""
    if isinstance(source, Path) and not is_glob(source):
        return filter_data_files(list_directory_files(source)) if source.is_dir() else source
    paths: list[Path] = []
    for path in [source] if isinstance(source, Path) else source:
        if not (matches := _expand_glob(path) if is_glob(path) else [path]):
            raise InputError(f"No file matches {str(path)!r}.", "unreadable_table")
        for item in (Path(os.path.normpath(match.absolute())) for match in matches):
            is_directory = item.is_dir()
            paths += filter_data_files(list_directory_files(item)).values() if is_directory else [item]
    root = Path(os.path.commonpath([path.parent for path in paths] or [Path()]))
    partitions = list(takewhile(lambda name: "=" in name, reversed(root.parts)))[::-1]
    names = (Path(*partitions, path.relative_to(root)).as_posix() for path in paths)
    # Prefix names that look hidden with "-", so that an explicitly listed file is not filtered out.
    return {re.sub(r"(^|/)(?=\.|_[^=/]*(/|$))", r"\1-", name): path for name, path in zip(names, paths, strict=True)}


def _expand_glob(pattern: Path) -> list[Path]:
    """Return the non-hidden paths that match ``pattern``, in natural order."""
    base_directory = Path(*takewhile(lambda name: not glob.has_magic(name), pattern.parts))
    paths = sorted(base_directory.glob(str(pattern.relative_to(base_directory))), key=_get_natural_sort_key)
    return [path for path in paths if not _HIDDEN_PATH.search(path.relative_to(base_directory).as_posix())]


def _get_natural_sort_key(path: Path) -> list[tuple[str, int]]:
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(path))]


def _raise_error(error: OSError) -> None:
    raise error


def write_zip(files: dict[str, Path], output_file: IO[bytes]) -> None:
    """Write ``files`` to ``output_file`` as a zip archive, which is read like their directory."""
    if not files:
        raise InputError("The directory contains no files.")
    with ZipFile(output_file, "w", strict_timestamps=False) as archive:
        for name, path in files.items():
            archive.write(path, name)


def read_file(path: Path) -> bytes:
    """Return the content of a local file or an S3 object."""
    with fetch_local_copies(path) as local_path:
        return local_path.read_bytes()


def replace_file(path: Path, content: bytes) -> None:
    """Atomically write ``content`` to the local file or S3 object ``path``."""
    with open_atomic_write(path) as file:
        file.write(content)


@contextmanager
def open_atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Yield a temporary file that atomically replaces ``path`` if the block succeeds."""
    if get_s3_uri(path):
        with TemporaryDirectory(prefix="functree-") as directory:
            with (temporary_path := Path(directory, "upload")).open("wb") as file:
                yield file
            upload_file(temporary_path, path)
        return
    try:
        with open_and_publish(path.resolve()) as file:
            if path.exists():
                shutil.copymode(path, file.name)
            yield file
    except OSError as error:
        if error.filename and _TEMPORARY_PREFIX not in str(error.filename):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def open_and_publish(path: Path, publish: Callable[[Path, Path], None] = os.replace) -> Iterator[IO[bytes]]:
    """Yield a hidden temporary file beside ``path``. If the block succeeds, ``publish`` it as ``path``."""
    temporary_path = path.with_name(_TEMPORARY_PREFIX + secrets.token_hex(8))
    try:
        with temporary_path.open("xb") as file:
            yield file
        publish(temporary_path, path)
    finally:
        temporary_path.unlink(missing_ok=True)
