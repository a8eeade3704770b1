"""Fallback home and temporary directories, for example on a read-only root file system."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path


def ensure_writable_directories(data_dir: Path) -> None:
    """Point HOME and TMPDIR into ``data_dir`` if they are not writable.

    The kernels and matplotlib cache files there, so call this before importing either.
    """
    # Path.home would raise for a user without a passwd entry.
    default_directories = {
        "HOME": os.path.expanduser("~"),  # noqa: PTH111
        "TMPDIR": os.environ.get("TMPDIR", "/tmp"),
    }
    for variable, directory in default_directories.items():
        if not os.access(directory, os.W_OK):
            with suppress(OSError):
                fallback_directory = data_dir / variable.lower()
                fallback_directory.mkdir(mode=0o700, parents=True, exist_ok=True)
                os.environ[variable] = str(fallback_directory)
    tempfile.tempdir = None
