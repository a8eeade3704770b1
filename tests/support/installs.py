"""Install each distribution outside the checkout, as a user would, and run a smoke test.

Run it with `make check-installs`. Each is installed from a wheel that was built from its sdist, and
from the git URL of this checkout, which contains only committed files.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

from tests.support.harness import Service, build_environment
from tests.support.virtualenvs import ROOT, get_installed_versions, install_packages, run_uv

PROJECT_DIRECTORIES = {"functree": ".", "functree-engine": "engine", "functree-client": "client"}
MAX_CLIENT_MEGABYTES = 150
SERVICE_DEPENDENCIES = {"fastapi", "starlette", "uvicorn", "httpx", "redis", "rq"}
COINSTALLED_PACKAGES = ["mlflow", "mlserver"]

SMOKE_TEST_TEMPLATE = """
import numpy as np
x = np.random.default_rng(0).uniform(-1, 1, (500, 3))
{prelude}
explained = explain(x, predict=lambda x: 3 * x[:, 0] * x[:, 1] + x[:, 2], probe_rows=4000)
(output,) = explained.report()["outputs"]
assert [effect["order"] for effect in output["effects"][:2]] == [2, 1], output
assert '"pd scale":' in explained.html()
"""
LIBRARY_SMOKE_TEST = SMOKE_TEST_TEMPLATE.format(prelude="from functree import explain")
CLIENT_SMOKE_TEST = SMOKE_TEST_TEMPLATE.format(
    prelude="import sys, functree_client; explain = functree_client.Client(sys.argv[1]).explain"
)


def build_wheel(name, work_directory):
    run_uv("build", ROOT / PROJECT_DIRECTORIES[name], "--out-dir", work_directory / "dist" / name)
    (wheel,) = (work_directory / "dist" / name).glob("*.whl")
    return wheel


def build_git_url(name, work_directory):
    directory = PROJECT_DIRECTORIES[name]
    return f"git+{ROOT.as_uri()}" + ("" if directory == "." else f"#subdirectory={directory}")


def run_script(python, work_directory, script, *arguments):
    """Run ``script`` in isolated mode, so that the environment cannot put the source on its path."""
    subprocess.run([python, "-I", "-c", script, *arguments], cwd=work_directory, env=build_environment(), check=True)


def measure_megabytes(python):
    files = (python.parents[1] / "lib").rglob("*")
    return sum(file.stat().st_size for file in files if file.is_file()) / 1e6


def check_installs(build_source, work_directory):
    full_python, engine_python, client_python = pythons = [
        install_packages(work_directory / name, build_source(name, work_directory)) for name in PROJECT_DIRECTORIES
    ]
    sizes = dict(zip(PROJECT_DIRECTORIES, map(measure_megabytes, pythons), strict=True))
    assert sizes["functree-client"] < MAX_CLIENT_MEGABYTES, sizes
    assert not SERVICE_DEPENDENCIES & get_installed_versions(engine_python).keys(), get_installed_versions(
        engine_python
    )
    run_script(engine_python, work_directory, LIBRARY_SMOKE_TEST)
    command = (full_python, "-I", full_python.with_name("functree"), "serve")
    with Service(work_directory / "service", command, workers=1, PYTHONPATH="") as service:
        run_script(client_python, work_directory, CLIENT_SMOKE_TEST, service.url)
    for name, size in sizes.items():
        print(f"ok  {name}, {build_source.__name__.replace('_', ' ')}: {size:.0f} MB", flush=True)


def check_coinstallation(requirement, work_directory):
    """Check that the library and the client work in an environment that trains or serves models."""
    sources = [ROOT / "engine", ROOT / "client"]
    run_script(install_packages(work_directory / "beside", requirement, *sources), work_directory, LIBRARY_SMOKE_TEST)
    print(f"ok  functree-engine and functree-client beside {requirement}", flush=True)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    checks = [(check_installs, build_wheel), (check_installs, build_git_url)]
    for check, argument in [*checks, *((check_coinstallation, package) for package in COINSTALLED_PACKAGES)]:
        with tempfile.TemporaryDirectory() as directory:
            check(argument, Path(directory))


if __name__ == "__main__":
    main()
