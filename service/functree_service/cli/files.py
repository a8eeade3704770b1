"""The files that a command reads and writes."""

import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from functree import InputError
from functree_common.files import Files, check_not_input, is_glob, replace_file
from functree_common.s3 import get_s3_uri


@contextmanager
def materialize_input(path: Path, *other_paths: Path) -> Iterator[Files]:
    """Yield the input paths, copying ``-`` or a pipe to a file because tables are read repeatedly."""
    if other_paths or get_s3_uri(path) or path.is_dir() or is_glob(path):
        yield (path, *other_paths) if other_paths else path
        return
    with sys.stdin.buffer if str(path) == "-" else path.open("rb") as source:
        if path.is_file() and str(path) != "-":
            yield path
            return
        with TemporaryDirectory(prefix="functree-") as directory:
            with Path(directory, "table").open("wb") as temporary_file:
                shutil.copyfileobj(source, temporary_file)
            yield Path(temporary_file.name)


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path], suffixes: Sequence[str] = ("html", "json")) -> None:
    """Reject ``outputs`` that are unwritable, overwrite ``inputs`` or lack one of ``suffixes``."""
    sources = [Path("/dev/stdin") if str(path) == "-" else path for path in inputs]
    for path in outputs:
        display_path = get_s3_uri(path) or path
        if get_suffix(path) not in suffixes:
            raise InputError(f"--out {display_path} must end in .{' or .'.join(suffixes)}.")
        check_not_input(path, sources, "--out")
        if path.is_dir():
            raise InputError(f"--out {path} is a directory.")
        if not get_s3_uri(path) and not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise InputError(f"--out {path}: there is no writable directory {path.parent}.")


def write_outputs(outputs: Iterable[Path], render_output: Callable[[str], bytes]) -> None:
    """Atomically replace each of ``outputs`` with ``render_output(suffix)``."""
    for path in outputs:
        replace_file(path, render_output(get_suffix(path)))


def get_suffix(path: Path) -> str:
    """Return the lowercase suffix of ``path``, without the dot."""
    return path.suffix.lower()[1:]
