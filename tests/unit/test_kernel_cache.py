"""The kernel cache, tested in a copy of the package that has two test kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import functree

pytestmark = pytest.mark.integration

CALLEE_SOURCE = "from functree.runtime.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
CALLER_SOURCE = (
    "from functree.runtime.jit import kernel\nfrom functree.tables.callee import inner\n"
    "@kernel\ndef outer():\n    return inner()\n"
)


@pytest.fixture
def library(tmp_path):
    directory = tmp_path / "site" / "functree"
    (directory / "tables").mkdir(parents=True)
    (directory / "fitting").mkdir()
    (directory / "runtime").mkdir()
    for name in ("__init__.py", "runtime/jit.py", "runtime/kernel_cache.py"):
        shutil.copy(Path(functree.__file__).parent / name, directory / name)
    (directory / "tables" / "callee.py").write_text(CALLEE_SOURCE.format(1))
    (directory / "fitting" / "caller.py").write_text(CALLER_SOURCE)
    return directory


def run_kernel(library, **variables):
    """Run the kernel in a subprocess. Return its value, and whether it was compiled."""
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    overrides = {"PYTHONPATH": library.parent, "PYTHONDONTWRITEBYTECODE": 1, "TMPDIR": library.parent}
    overrides["XDG_CACHE_HOME"] = library.parent / "home"
    script = "from functree.fitting.caller import outer; print(outer())"
    environment = inherited | {name: str(value) for name, value in (overrides | variables).items()}
    process = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    return int(process.stdout), "compiling its kernels" in process.stderr


def test_change_to_callee_in_another_file_triggers_recompilation(library):
    assert [run_kernel(library), run_kernel(library)] == [(1, True), (1, False)]
    (library / "tables" / "callee.py").write_text(CALLEE_SOURCE.format(2))
    assert run_kernel(library) == (2, True)
    assert len(list(library.glob("__pycache__/kernels-*"))) == 1


def test_cache_falls_back_to_next_writable_directory_or_none(library):
    # No user can create a directory inside a file.
    (blocking_file := library / "__pycache__").touch()
    assert [run_kernel(library), run_kernel(library)] == [(1, True), (1, False)]
    (temp_directory := library.parent / f"functree-kernels-{os.getuid()}").rmdir()
    temp_directory.touch()
    assert [run_kernel(library, XDG_CACHE_HOME=blocking_file) for _ in range(2)] == [(1, True)] * 2


def test_world_writable_temp_directory_is_not_used(library):
    (library / "__pycache__").touch()
    (shared_directory := library.parent / f"functree-kernels-{os.getuid()}").mkdir()
    shared_directory.chmod(0o777)
    run_kernel(library, XDG_CACHE_HOME=library / "__pycache__")
    assert not list(shared_directory.iterdir())
